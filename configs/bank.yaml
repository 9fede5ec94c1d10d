# The demo as a config. Copy it and change the first three keys for your own table.
#   torch-omni run --config configs/bank.yaml
data: torch_omni/data/bank.csv.gz
target: y
drop: [duration]  # Known only after the call, so it leaks the label.
network: mlp
network_args: {hidden: [32]}
batch_size: 32
