"""The centre and size of a stream of real numbers, from past ones only."""

import numpy as np

from torch_omni.core.statistics import Statistics

_MEMORY = 8192  # In rows.
_REACH_MEMORY = 50_000
_NOVELTY = 4.0  # How many times further out than any before a number may count.
_LEAST_REACH = 5.0  # In standard deviations.
_RECENT, _JUMP_ROWS = 96, 24
_JUMP = 8.0


class RunningScale(Statistics):
    """A slowly forgetting mean and standard deviation, which start again after a sudden change.

    One wild number would otherwise set the scale for thousands of rows. So a number counts as at
    most `limit` from the centre, a few times further than any before it. Each one that reaches the
    limit widens it, so a tail that is really there is soon counted in full.

    Attributes:
        centre, deviation: Both 0 at first. The deviation stays 0 while the numbers are constant.
        epoch: How many times it has started again.
    """

    def __init__(self) -> None:
        super().__init__()
        self.centre, self.deviation, self.reach, self.rows, self.epoch = map(np.array, [0.0] * 5)
        self.recent = np.full(_RECENT, np.nan)

    @property
    def limit(self) -> float:
        reach = max(float(self.reach), _LEAST_REACH * float(self.deviation))
        return _NOVELTY * reach if self.deviation else np.inf

    def observe(self, values: np.ndarray) -> None:
        self.recent = np.concatenate([self.recent, values])[-_RECENT:]
        if (fresh := self._after_a_jump()) is not None:
            values = fresh
            self.recent[: -len(fresh)] = np.nan
            self.rows[...], self.deviation[...], self.reach[...] = 0, 0, 0
            self.epoch += 1
        if not self.rows:
            self.centre[...] = values[0]
        gaps = (values - self.centre).clip(-self.limit, self.limit)
        self.rows[...] = max(min(float(self.rows) + len(values), _MEMORY), len(values))
        largest = float(np.abs(gaps).max())
        self.reach[...] = max(largest, self.reach * 0.5 ** (len(values) / _REACH_MEMORY))
        if unit := max(largest, float(self.deviation)):  # In this unit, no square overflows.
            gaps, share = gaps / unit, len(values) / self.rows
            step = share * gaps.mean()
            square = (1 - share) * (self.deviation / unit) ** 2 + share * (gaps**2).mean()
            self.centre += unit * step
            self.deviation[...] = unit * np.sqrt(max(square - step**2, 0))

    def _after_a_jump(self) -> np.ndarray | None:
        """The latest numbers, if they have left the scale or shrunk to a point on it."""
        latest, far = self.recent[-_JUMP_ROWS:], _JUMP / 2 * self.deviation
        if self.deviation and (outside := np.abs(latest - self.centre) > far).mean() > 0.7:
            return latest[outside.argmax() :]
        shrunk = _JUMP * np.ptp(self.recent) < self.deviation * 3
        # A run of zeros is no change of scale.
        return self.recent.copy() if shrunk and len(np.unique(self.recent)) > _RECENT / 2 else None
