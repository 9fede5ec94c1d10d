"""Estimators for other libraries: `compat.sklearn` and `compat.river`, each an optional extra."""
