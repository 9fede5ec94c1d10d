# L2 multicalibration on the stream's groups, against an adversary that attacks the worst one.
#   torch-omni run --config configs/finite_class.yaml
forecaster: finite
adversary: worst_group
horizon: 10000
batch_size: 1
