"""scikit-learn's X as the rows that an `OnlineModel` takes."""

from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import validate_data

Columns = dict[str, np.ndarray]


def read_columns(estimator: Any, X: Any, *, reset: bool) -> Columns:
    """Check X as scikit-learn does, except that text and missing values are welcome."""
    if hasattr(X, "columns") and 0 not in X.shape:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        cells = [np.asarray(_safe_indexing(X, at, axis=1)) for at in range(X.shape[1])]
    else:
        if isinstance(X, list | tuple) and _has_text(mixed := np.array(X, object)):
            X = mixed  # NumPy would turn the numbers beside the text into text too.
        kind = None if _has_text(X) else np.float64
        cells = validate_data(estimator, X, reset=reset, dtype=kind, ensure_all_finite=False).T
    names = getattr(estimator, "feature_names_in_", [f"x{at}" for at in range(len(cells))])
    return dict(zip(names, map(_plain, cells), strict=True))


def _has_text(X: Any) -> bool:
    is_array = isinstance(X, np.ndarray) and X.dtype.kind in "OU"
    return is_array and any(isinstance(cell, str) for cell in X.flat)


def _plain(cells: np.ndarray) -> np.ndarray:
    """An array whose `tolist` gives Python's own numbers, text and dates, and None for a gap."""
    if cells.dtype.kind in "mM":
        return cells.astype(f"{cells.dtype.kind}8[us]")
    if cells.dtype != object:
        return cells
    return np.fromiter((None if _is_gap(cell) else cell for cell in cells), object, len(cells))


def _is_gap(cell: Any) -> bool:
    return type(cell).__name__ in ("NAType", "NaTType") or (
        isinstance(cell, float) and np.isnan(cell)
    )


def size_of(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def rows_at(columns: Columns, places: np.ndarray | slice) -> list[dict[str, Any]]:
    cells = zip(*(column[places].tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in cells]
