"""Calibration of real-valued means, on a bounded set of bins that suits any scale.

A bin holds the forecasts that agree once the last bits of their float64 form are dropped. As few
bits are dropped as leave room for every occupied bin. So bins are even for forecasts of 10⁶ ± 1,
logarithmic for forecasts over many decades, and the same however the rows are ordered or split.

The bins are a (bins, 2 + columns) float64 table, in order of forecast. A row holds its edge
nearest to zero (infinite if the row is unused), the number of bits dropped, and then its sums.
"""

import math

import torch
from torch import Tensor

from torch_omni.metrics.functional import chance
from torch_omni.metrics.functional.calibration import residual_walk
from torch_omni.metrics.functional.levels import level_sums, ratio

_ALL_BUT_THE_SIGN = 63


def empty_bins(bins: int, columns: int) -> Tensor:
    """A table with no rows in it."""
    table = torch.zeros(bins, 2 + columns, dtype=torch.float64)
    table[:, 0] = math.inf
    return table


def add_to_bins(table: Tensor, forecast: Tensor, values: Tensor, groups: Tensor) -> Tensor:
    """A new table, with each row's value added to its bin under each of its groups.

    `forecast` and `values` are (rows,), and `groups` is (rows, columns), all float64.
    """
    forecast, values, groups = (rows[values != 0] for rows in (forecast, values, groups))
    used = table[table[:, 0].isfinite()]
    merged, bin_of = _rebin(table, torch.cat([used[:, 0], forecast]), int(table[0, 1]))
    merged[:, 2:].index_add_(0, bin_of[: len(used)], used[:, 2:])
    merged[:, 2:] += level_sums(bin_of[len(used) :], len(table), values[None], groups)[0]
    return merged


def merge_bins(tables: Tensor) -> Tensor:
    """One table from a stack of them, (tables, bins, 2 + columns)."""
    used = tables[tables[..., 0].isfinite()]
    merged, bin_of = _rebin(tables[0], used[:, 0], int(tables[:, 0, 1].max()))
    merged[:, 2:].index_add_(0, bin_of, used[:, 2:])
    return merged


def _rebin(like: Tensor, forecast: Tensor, dropped: int) -> tuple[Tensor, Tensor]:
    """An empty table whose edges fit these forecasts, and the bin of each."""
    bits = forecast.contiguous().view(torch.int64)
    for count in range(dropped, _ALL_BUT_THE_SIGN + 1):
        rounded = (bits & -(1 << count)).view(torch.float64) + 0.0  # The sum makes −0 into 0.
        edges, bin_of = rounded.unique(return_inverse=True)
        if len(edges) <= len(like):
            break
    table = empty_bins(len(like), like.shape[1] - 2).to(like.device)
    table[: len(edges), 0], table[:, 1] = edges, count
    return table, bin_of


def mean_calibration(table: Tensor, variance: Tensor) -> dict[str, Tensor]:
    """`sigma` and `p_value`, each (groups,).

    Args:
        table: Bins of weight·(label − forecast), with a column for each group.
        variance: (groups,) the sums of its square.
    """
    walk = residual_walk(table[:, 2:])
    sigma = ratio(walk.amax(0) - walk.amin(0), variance.sqrt())
    tested = max(1, int(variance.count_nonzero()))
    return {"sigma": sigma, "p_value": chance.walk_p_value(sigma, tested)}
