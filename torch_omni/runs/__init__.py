"""Whole runs: the Lightning loop, the run folder, checkpoints and tracking."""
