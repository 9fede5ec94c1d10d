# Algorithm 1 with the Vovk-Azoury-Warmuth oracle, on the grid that the paper chooses.
#   torch-omni run --config configs/linear_oracle.yaml
network: vaw
reduction: stationary
grid: uniform
adversary: linear
horizon: 10000
batch_size: 1
