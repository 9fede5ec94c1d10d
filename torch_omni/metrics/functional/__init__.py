"""The formulas behind the metrics, as plain functions of sums over level sets."""
