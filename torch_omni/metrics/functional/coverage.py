"""The pinball loss, and a mergeable histogram for the median size of intervals and sets."""

import math

import torch
from torch import Tensor

_SMALLEST, _LARGEST, _GROWTH = 1e-20, 1e20, 1.01
# Beyond the geometric buckets there is one for 0, one for overflow and one for infinity.
SIZE_BUCKETS = math.ceil(math.log(_LARGEST / _SMALLEST, _GROWTH)) + 3


def pinball_loss(threshold: Tensor, score: Tensor, coverage: float) -> Tensor:
    """Elementwise: q·(score − threshold) above the threshold, (1 − q) times the slack below."""
    excess = score - threshold
    return torch.maximum(coverage * excess, (coverage - 1) * excess)


def size_histogram(size: Tensor, weight: Tensor) -> Tensor:
    """Weight and weighted size in buckets 1% wide: (2, SIZE_BUCKETS), from two (rows,)."""
    position = (size.log() - math.log(_SMALLEST)) / math.log(_GROWTH)
    bucket = (position.floor() + 1).clamp(0, SIZE_BUCKETS - 2).long()
    infinite = size.isinf()
    bucket[infinite] = SIZE_BUCKETS - 1
    values = torch.stack([weight, weight * size.masked_fill(infinite, 0)])
    return values.new_zeros(2, SIZE_BUCKETS).index_add_(1, bucket, values)


def median_size(histogram: Tensor) -> Tensor:
    """The median to within 1%, and exactly where the middle bucket holds one distinct size."""
    weight, size = histogram
    cumulative = weight.cumsum(0)
    if cumulative[-1] <= 0:
        return weight.new_tensor(math.nan)
    middle = torch.stack(
        [torch.searchsorted(cumulative, cumulative[-1] / 2, right=side) for side in (False, True)]
    )
    return torch.where(middle == SIZE_BUCKETS - 1, math.inf, size[middle] / weight[middle]).mean()


def mean_finite_size(histogram: Tensor) -> Tensor:
    """The mean of the sizes that are finite."""
    return histogram[1].sum() / histogram[0, :-1].sum()
