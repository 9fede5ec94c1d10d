"""What every forecaster shares: the grid, the draws, the forecast and its two-step rhythm."""
