# The default forecaster against labels that contradict it. Add --forecaster plain to compare.
#   torch-omni run --config configs/contrarian.yaml
adversary: contrarian
horizon: 20000
batch_size: 1
