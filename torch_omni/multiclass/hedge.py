"""Hedge every class at once, so that the issued probabilities sum to 1 as they are.

Class k's aim in band b is sigmoid(z_bk − λ) + h_bk, where the normaliser λ is common to a row's
classes. Each class is put where its aim crosses its forecast: inside a band, or on an edge
between two bands that point at each other, where the copy is drawn so that E[aim − p] = 0.

The search keeps each class in one band and solves for λ. A class that is pressed against an edge
then moves on if the next band pulls it further. Each move raises a potential, so the search ends.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_omni.core.draws import uniforms
from torch_omni.core.forecaster import Batch, Choice
from torch_omni.core.grid import DEFAULT_LEVELS, Bands
from torch_omni.swap.reduction import Probe

_LEAST = 1e-7
# Beyond this, λ lowers every aim by the same amount, which can outweigh any stakes. A common
# amount wins nothing, because the classes' residuals sum to 0.
_WIDEST_SHIFT = 4.0
_TOLERANCE = 1e-9
_MOST_STEPS = 200
_TABLE_ENTRIES = 2**21


@dataclass(frozen=True)
class ClassBatch(Batch):
    """`known` (batch,) counts the classes that may be forecast, which are the first ones."""

    known: np.ndarray


def class_bands() -> Bands:
    """Nearly sin² bands. Were they symmetric, two edges would sum to 1 and leave λ undecided."""
    marks = np.sin(np.pi / 2 * np.linspace(0, 1, 2 * DEFAULT_LEVELS + 1) ** 1.03) ** 2
    return Bands.between(np.maximum(marks[::2], _LEAST), marks[1::2])


class ClassHedge(NamedTuple):
    bands: Bands

    def choose(
        self, probe: Probe, batch: ClassBatch, rows: np.ndarray, guess: np.ndarray, seed: int
    ) -> Choice:
        guess = guess.clip(_LEAST) * (np.arange(guess.shape[1]) < batch.known[rows, None])
        guess /= guess.sum(1, keepdims=True)
        entries = guess.size * len(self.bands)
        pieces = np.array_split(np.arange(len(rows)), -(-entries // _TABLE_ENTRIES))
        parts = [self._search(probe, rows[at], guess[at]) for at in pieces if len(at)]
        value, band, other, chance, shift = map(np.concatenate, zip(*parts, strict=True))
        classes = np.arange(guess.shape[1])
        draws = uniforms(seed, batch.rounds[rows, None] * len(classes) + classes)
        copy = np.where(draws < chance, other, band)
        mixture = np.stack([band, other], -1), np.stack([1 - chance, chance], -1)
        return Choice(*mixture, copy, copy, value, shift)

    def _search(self, probe: Probe, rows: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each class's value, band, the band it presses on and that one's chance; and the shift."""
        bands, table = self.bands, _Table(probe, rows, len(self.bands), guess.shape[1])
        band = np.minimum(bands.last.searchsorted(guess), len(bands) - 1)
        value, other, chance = guess.copy(), band.copy(), np.zeros_like(guess)
        normaliser, open_ = np.zeros(len(rows)), np.arange(len(rows))
        for _ in range(_MOST_STEPS):
            own, known = band[open_], guess[open_] > 0
            low, high = bands.first[own] * known, bands.last[own] * known
            logits, stakes = table.look_up(open_, own)
            normaliser[open_], aim = _solve(logits, stakes, low, high, normaliser[open_])
            value[open_] = held = np.minimum(np.maximum(aim, low), high)
            gap = (aim - held) * known
            other[open_] = beyond = (own + np.sign(gap).astype(int)).clip(0, len(bands) - 1)
            logits, stakes = table.look_up(open_, beyond)
            pull = _aims(logits, stakes, normaliser[open_])[0] - held
            pressed = beyond != own
            moves = pressed & (pull * gap > 0)
            chance[open_] = np.divide(gap, gap - pull, np.zeros_like(gap), where=pressed & ~moves)
            band[open_] = np.where(moves, beyond, own)
            if not len(open_ := open_[moves.any(1)]):
                break
        return value, band, other, chance, -normaliser.clip(-_WIDEST_SHIFT, _WIDEST_SHIFT)


class _Table:
    """The logits and stakes of each row, band and class. A copy runs on a row when first needed."""

    def __init__(self, probe: Probe, rows: np.ndarray, bands: int, classes: int) -> None:
        self._probe, self._rows = probe, rows
        self._values = np.empty((2, len(rows), bands, classes))
        self._filled = np.zeros((len(rows), bands), bool)

    def look_up(self, at: np.ndarray, band: np.ndarray) -> np.ndarray:
        wanted = np.zeros_like(self._filled)
        wanted[at[:, None], band] = True
        row, copy = (wanted & ~self._filled).nonzero()
        if len(row):
            self._values[:, row, copy] = self._probe(copy, self._rows[row])
            self._filled |= wanted
        _, _, bands, classes = self._values.shape
        return self._values.reshape(2, -1).take(
            (at[:, None] * bands + band) * classes + np.arange(classes), 1
        )


def _aims(
    logits: np.ndarray, stakes: np.ndarray, normaliser: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The aims (rows, classes), and how fast they fall as the normaliser (rows,) rises."""
    shift = normaliser.clip(-_WIDEST_SHIFT, _WIDEST_SHIFT)[:, None]
    output = 1 / (1 + np.exp((shift - logits).clip(None, 700)))
    common = normaliser[:, None] - shift
    return output + stakes - common, np.where(common == 0, output * (1 - output), 1.0)


def _solve(
    logits: np.ndarray, stakes: np.ndarray, low: np.ndarray, high: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The normalisers at which the aims, held within their bands, sum to 1. Also those aims."""
    found, aims, open_ = start.copy(), np.empty_like(logits), np.arange(len(start))
    most = _WIDEST_SHIFT + 2 + np.abs(stakes).max(1)
    least, at = -most, start
    for _ in range(_MOST_STEPS):
        aim, slope = _aims(logits, stakes, at)
        held = np.minimum(np.maximum(aim, low), high)
        found[open_], aims[open_], excess = at, aim, held.sum(1) - 1
        if not (going := np.abs(excess) > _TOLERANCE).any():
            break
        least, most = np.where(excess > 0, at, least), np.where(excess > 0, most, at)
        # Newton's step, unless it leaves the bracket.
        at = at + excess / np.maximum(np.vecdot(slope, held == aim), 1e-12)
        at = np.where((least < at) & (at < most), at, (least + most) / 2)
        if not going.all():
            kept = (a[going] for a in (open_, at, least, most, logits, stakes, low, high))
            open_, at, least, most, logits, stakes, low, high = kept
    return found, aims
