"""Which rounds have been forecast, and which of those have met their label."""

from bisect import bisect_left, bisect_right

import numpy as np

from torch_omni.errors import InputError

Span = tuple[int, int]


class Ledger:
    """Counts issued rounds and keeps the resolved ones as spans, one per unbroken run."""

    def __init__(self, issued: int = 0, edges: list[int] | None = None) -> None:
        self.issued = issued
        self.edges = list(edges or [])  # start, stop, start, stop, ...

    def check(self, rounds: np.ndarray) -> list[Span]:
        """Return the spans that `rounds` cover, or raise if one cannot be resolved now."""
        spans = _spans(rounds)
        if spans and spans[-1][1] > self.issued:
            raise InputError(
                f"Round {spans[-1][1] - 1} was not forecast by this forecaster, "
                f"which has issued {self.issued} rounds."
            )
        for start, stop in spans:
            at = bisect_right(self.edges, start)
            if at % 2 or (at < len(self.edges) and self.edges[at] < stop):
                twice = start if at % 2 else self.edges[at]
                raise InputError(f"The forecast of round {twice} is already resolved.")
        return spans

    def close(self, spans: list[Span]) -> None:
        """Record checked spans as resolved."""
        for span in spans:
            for edge in span:
                # An edge shared by two spans cancels, which merges them.
                at = bisect_left(self.edges, edge)
                if at < len(self.edges) and self.edges[at] == edge:
                    del self.edges[at]
                else:
                    self.edges.insert(at, edge)


def _spans(rounds: np.ndarray) -> list[Span]:
    listed = rounds.tolist()
    if not listed:
        return []
    start, stop = listed[0], listed[0] + len(listed)
    if listed == list(range(start, stop)):  # A whole forecast, as it was issued.
        return [(start, stop)]
    ordered = np.sort(rounds)
    steps = ordered[1:] - ordered[:-1]
    if not steps.all():
        raise InputError(f"The forecast of round {ordered[steps.argmin()]} is resolved twice.")
    breaks = np.flatnonzero(steps > 1)
    starts = [int(ordered[0]), *ordered[breaks + 1].tolist()]
    stops = [*(ordered[breaks] + 1).tolist(), int(ordered[-1]) + 1]
    return list(zip(starts, stops, strict=True))
