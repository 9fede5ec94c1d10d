# Algorithm 1 as printed. The horizon sets the levels to T^(1/4) + 1 and the mixing to 1/T.
#   torch-omni run --config configs/paper.yaml
data: torch_omni/data/bank.csv.gz
target: y
drop: [duration]
reduction: stationary
grid: uniform
guide: false
link: identity
horizon: 41188
batch_size: 1
