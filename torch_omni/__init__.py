"""Online multicalibration and omniprediction for any PyTorch module."""
