"""One round of the swap reduction, for any target, offsets, copies, guard and reduction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_omni.core.border import to_numpy
from torch_omni.core.forecast import Forecast
from torch_omni.core.forecaster import Batch, Choice, Forecaster
from torch_omni.core.grid import Bands
from torch_omni.core.inputs import Inputs, map_tensors
from torch_omni.core.notes import Note
from torch_omni.core.targets import Mean
from torch_omni.errors import InputError
from torch_omni.legacy.states import upgrade_state
from torch_omni.oracles.anatomy import has_lazy_layers
from torch_omni.swap.building import Builder
from torch_omni.swap.copies import Copies
from torch_omni.swap.guard import BettingGuard, Guard, GuardNote, NoGuard
from torch_omni.swap.guide import Guide
from torch_omni.swap.offsets import Advice, Offset, Score
from torch_omni.swap.reduction import Reduction
from torch_omni.swap.tracker import DriftTracker


@dataclass(frozen=True)
class SwapNote(Note):
    """A batch, the final advice on it, and each offset's and the guard's own note."""

    batch: Batch
    advice: Advice
    offsets: tuple[Note | None, ...]
    guard: GuardNote | None


class SwapBase(Forecaster):
    """Holds the parts, and plays them. Subclasses only choose which parts there are."""

    offsets: tuple[Offset, ...]
    copies: Copies
    guard: Guard

    def _predict(self, batch: Batch) -> Forecast:
        self._finish_building(batch.x)
        advice, notes = Advice(np.zeros((len(batch.rounds), *self.target.shape))), []
        for offset in self.offsets:
            advice, note = offset.advise(batch, advice, self.seed)
            notes.append(note)
        stakes, guard_note = self.guard.stake(batch)
        features, guess = advice.features(batch, self.seed), self.target.output(advice.offset)

        def probe(copy: np.ndarray, rows: np.ndarray) -> np.ndarray:
            raw = self.copies.evaluate(features, copy, rows)
            return self.target.aim(raw, stakes.table[rows, ..., stakes.cell[copy]])

        def choose(rows: np.ndarray) -> Choice:
            return self._reduction.choose(probe, rows, guess[rows], batch.rounds[rows], self.seed)

        choice = Choice(*self._ranks.by_rows(len(guess), choose))
        plain = None if advice.guide is None else self.target.output(advice.guide)
        return self._issue(batch, choice, SwapNote(batch, advice, tuple(notes), guard_note), plain)

    def _update(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        notes = self._notes_of(forecast)
        # The advice is as it was, however far the offsets have moved since the forecast.
        features = notes.advice.features(notes.batch, self.seed)
        self.copies.learn(features, to_numpy(forecast.copy), y, weight)
        for offset, note in zip(self.offsets, notes.offsets, strict=True):
            offset.update(notes.batch, note, y, weight, self.seed)
        self.guard.settle(notes.batch, notes.guard, self._levels_of(forecast), y, weight)

    def __init__(
        self,
        builder: Builder,
        bands: Bands,
        reduction: Reduction,
        *,
        tracker: bool,
        guard: bool,
        seed: int,
    ) -> None:
        super().__init__(bands, seed, builder.groups)
        self.target, self._ranks, self._reduction = builder.target, builder.ranks, reduction
        self.tracker = None
        if tracker and builder.guide and isinstance(self.target, Mean):
            self.tracker = DriftTracker(1 + self.groups, self.target)
        self.guard = NoGuard(len(bands), self.target.shape)
        if guard:
            self.guard = BettingGuard(1 + self.groups, bands, self.target)
        self.guide: Guide | None = None
        tensors = (*builder.module.parameters(), *builder.module.buffers())
        if (like := next((t for t in tensors if t.is_floating_point()), None)) is not None:
            self.to(like.device, like.dtype)
        self._builder: Builder | None = builder
        if not has_lazy_layers(builder.module):
            self._build(builder)

    def _build(self, builder: Builder) -> None:
        self.copies = builder.build_copies(self.grid)
        self.guide = builder.build_guide(self.grid) if builder.guide else None
        chain = (Score(self.target), self.guide, self.tracker)
        self.offsets, self._builder = tuple(link for link in chain if link is not None), None

    def _finish_building(self, x: Inputs) -> None:
        if self._builder is not None:
            self._builder.discover_shapes(x, self.grid, self.seed)
            self._build(self._builder)

    def _notes_of(self, forecast: Forecast) -> SwapNote:
        """A forecast's notes, with its inputs moved by any `.to(...)` since it was made."""
        notes, grid = forecast.notes, self.grid
        if self._builder or not isinstance(notes, SwapNote) or not self._made(notes):
            raise InputError("update takes a Forecast that this forecaster's predict returned.")
        held = (notes.batch.x, notes.advice.x)
        x, trunk = map_tensors(lambda t: t.to(grid if t.is_floating_point() else grid.device), held)
        if x is held[0] and trunk is held[1]:
            return notes
        return replace(
            notes, batch=replace(notes.batch, x=x), advice=replace(notes.advice, x=trunk)
        )

    def _made(self, notes: SwapNote) -> bool:
        shape = (len(notes.offsets), notes.batch.members.shape[1], notes.advice.offset.shape[1:])
        return shape == (len(self.offsets), 1 + self.groups, self.target.shape)

    def _levels_of(self, forecast: Forecast) -> np.ndarray:
        """A forecast that was made on the bands' centres counts as the middle of its band."""
        level, bands = to_numpy(forecast.level), self._bands
        coarse = forecast.grid.shape[0] < len(self.points)
        return (bands.start[level] + bands.stop[level]) // 2 if coarse else level

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (builder := self._builder) is not None:
            # A lazy module takes its shapes from the saved tensors.
            start = prefix + ("guide" if builder.guide else "copies") + ".0.module."
            saved = {k.removeprefix(start): v for k, v in state.items() if k.startswith(start)}
            if saved:
                builder.module.load_state_dict(saved)
                self._build(builder)
        upgrade_state(state, prefix, self)
        super()._load_from_state_dict(state, prefix, *rest)
