# Root-T omniprediction regret to the stream's groups, for proper and bi-monotone losses.
#   torch-omni run --config configs/v_forecaster.yaml
forecaster: v
adversary: linear
horizon: 10000
batch_size: 1
