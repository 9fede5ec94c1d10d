"""Whole runs: their targets, the online model, the Lightning loop, the folder and tracking."""
