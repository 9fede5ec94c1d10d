# Is this garment a T-shirt or a shirt? A full copy of the CNN for each band.
#   torch-omni run --config configs/fashion_mnist.yaml
data: fashion-mnist
positive: [0, 6]
network: cnn
guide_optimizer: {lr: 0.02}
images:
  drift:
    - {start: 0, name: clean}
    - {start: 0.2, ramp: 0.05, rotation: 45, name: rotated}
    - {start: 0.4, noise: 0.3, name: noisy}
    - {start: 0.6, brightness: 0.4, name: dim}
    - {start: 0.8, prior: {0: 3, 6: 3}, name: more shirts}
