# Label sets for a frozen classifier on drifting Fashion-MNIST.
#   python scripts/train_label_sets.py
# With a trained classifier of your own:
#   torch-omni conformal --config configs/label_sets.yaml --classifier mine.py:load
data: fashion-mnist
coverage: 0.9
set_score: lac
images:
  drift:
    - {start: 0, name: clean}
    - {start: 0.25, ramp: 0.1, rotation: 20, name: rotated}
    - {start: 0.5, noise: 0.3, name: noisy}
    - {start: 0.75, brightness: 0.4, name: dim}
