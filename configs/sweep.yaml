# From the project's root:
#   wandb sweep configs/sweep.yaml
#   wandb agent <the id that it prints>
method: bayes
metric: {name: brier, goal: minimize}
command: ["${env}", torch-omni, run, --config, configs/bank.yaml, "${args}"]
parameters:
  levels: {values: [16, 32, 64]}
  grid: {values: [sin2, uniform]}
  tracker: {values: [true, false]}
  batch_size: {values: [16, 32]}
  optimizer.lr: {distribution: log_uniform_values, min: 0.005, max: 0.1}
  guide_optimizer.lr: {distribution: log_uniform_values, min: 0.02, max: 0.2}
