# Two processes share out each batch. It pays for large networks, not for this small one.
#   torch-omni run --config configs/two_processes.yaml
data: torch_omni/data/bank.csv.gz
target: y
drop: [duration]
trainer: {devices: 2}
