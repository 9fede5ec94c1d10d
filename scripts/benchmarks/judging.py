"""Score forecasts, with no help from torch_omni's own metrics."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.tables import SMALLEST_GROUP, Table

_INTERSECTIONS = 1000
_LARGEST_SHARE = 0.9  # An intersection that is nearly all of one of its groups is nothing new.
_LEAST_CLASS_VARIANCE = 10  # A class that is rarer than this in a group has no meaningful σ.


class Score(NamedTuple):
    """The Brier score, or a mean's root mean squared error, and two worst errors in σ."""

    loss: float
    groups: float
    intersections: float


def single_groups(columns: pd.DataFrame) -> np.ndarray:
    """(groups, rows) everyone, each category, and the quarters of each number or year."""
    groups = [np.ones(len(columns), bool)]
    for name in columns:
        values = pd.to_datetime(columns[name]).dt.year if name == "date" else columns[name]
        if values.dtype.kind in "iuf":
            edges = np.nanquantile(values, np.linspace(0, 1, 5))
            groups += [(edges[k] <= values) & (values <= edges[k + 1]) for k in range(4)]
        else:
            common = values.value_counts().loc[lambda counts: counts >= SMALLEST_GROUP]
            groups += [values == value for value in common.index]
    return np.array([group for group in groups if group.sum() >= SMALLEST_GROUP])


def intersections(groups: np.ndarray) -> np.ndarray:
    """(up to 1,000, rows) distinct intersections of two or three groups, drawn at random."""
    random, sizes, found = np.random.default_rng(0), groups.sum(1), {}
    for _ in range(30 * _INTERSECTIONS):
        chosen = random.integers(len(groups), size=random.integers(2, 4))
        members = groups[chosen].all(0)
        if SMALLEST_GROUP <= np.count_nonzero(members) <= _LARGEST_SHARE * sizes[chosen].min():
            found[np.packbits(members).tobytes()] = members
            if len(found) == _INTERSECTIONS:
                break
    return np.array(list(found.values()), bool).reshape(-1, groups.shape[1])


def worst_sigma(
    forecast: np.ndarray,
    label: np.ndarray,
    variance: np.ndarray,
    groups: np.ndarray,
    least_variance: float = 0,
) -> float:
    """The largest summed residual over any group and range of forecasts, in its group's σ."""
    order, sigmas = forecast.argsort(), []
    forecast, residual, variance = forecast[order], (label - forecast)[order], variance[order]
    for members in groups:
        rows = np.flatnonzero(members[order])
        if (total := variance[rows].sum()) >= least_variance:
            last_of_a_tie = np.diff(forecast[rows], append=np.inf) > 0
            sums = residual[rows].cumsum()[last_of_a_tie]
            sigmas.append((sums.max(initial=0) - sums.min(initial=0)) / np.sqrt(total + 1e-9))
    return max(sigmas, default=np.nan)


class Judge:
    """The groups of a table, chosen in hindsight from the whole file."""

    def __init__(self, table: Table) -> None:
        self.table, columns = table, table.columns
        if table.task == "binary" and (score := table.settings.get("score")):
            columns = columns.drop(columns=score)
        self.groups = single_groups(columns)
        self.intersections = intersections(self.groups)

    def score(self, forecasts: np.ndarray, labels: np.ndarray | None = None) -> Score:
        """Score (rows, outputs) forecasts against the table's labels, or against others."""
        labels, task = self.table.labels if labels is None else labels, self.table.task
        squares = (forecasts - labels) ** 2
        variances = squares if task == "mean" else forecasts * (1 - forecasts)
        least = _LEAST_CLASS_VARIANCE if task == "multiclass" else 0
        outputs = list(zip(forecasts.T, labels.T, variances.T, strict=True))
        sigmas = (
            np.fmax.reduce([worst_sigma(*output, groups, least) for output in outputs])
            for groups in (self.groups, self.intersections)
        )
        loss = squares.sum(1).mean()
        return Score(np.sqrt(loss) if task == "mean" else loss, *sigmas)

    def by_chance(self, forecasts: np.ndarray, seed: int) -> Score:
        """The score of probabilities that are right, because the labels are drawn from them."""
        draws = np.random.default_rng(seed).random((len(forecasts), 1))
        below = draws < forecasts.cumsum(1)
        return self.score(forecasts, np.diff(below.astype(float), axis=1, prepend=0))

    def count_shown(self) -> int:
        """How many judged groups have exactly the rows of one that a run derives for itself."""
        derived = {np.packbits(group).tobytes() for group in self.table.examples.audited.T}
        return sum(np.packbits(group).tobytes() in derived for group in self.groups)
