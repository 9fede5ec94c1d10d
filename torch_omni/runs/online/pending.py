"""The forecasts that await a label, by id."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from torch_omni.runs.online.held import Held
from torch_omni.runs.online.ids import Id


@dataclass(eq=False)
class _Batch:
    held: Held
    ids: list[Id]
    waiting: int


class Pending(Mapping[Id, int]):
    """Maps each id to its round, oldest first. Memory follows the number of ids."""

    def __init__(self) -> None:
        # Unlike a dict, this finds its first key at once however many have been removed.
        self._places: OrderedDict[Id, tuple[_Batch, int]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[Id]:
        return iter(self._places)

    def __getitem__(self, key: Id) -> int:
        batch, row = self._places[key]
        return int(batch.held.record["round"][row])

    def add(self, ids: Sequence[Id], held: Held) -> None:
        batch = _Batch(held, list(ids), len(ids))
        self._places.update((key, (batch, row)) for row, key in enumerate(ids))

    def alike(self, ids: Sequence[Id]) -> list[list[Id]]:
        """`ids` cut into runs whose forecasts have one shape, which `select` can join."""
        runs = groupby(ids, lambda key: self._places[key][0].held.forecasts[0].value.shape[1:])
        return [list(run) for _, run in runs]

    def select(self, ids: Sequence[Id]) -> Held:
        """The forecasts of `ids`, in that order."""
        parts = []
        for batch, places in groupby((self._places[key] for key in ids), lambda place: place[0]):
            rows = [row for _, row in places]
            whole = len(rows) == len(batch.ids) and rows == sorted(rows)
            parts.append(batch.held if whole else batch.held[rows])
        return Held.join(parts)

    def remove(self, ids: Sequence[Id]) -> None:
        batches = [self._places.pop(key)[0] for key in ids]
        for batch in batches:
            batch.waiting -= 1
        for batch in dict.fromkeys(batches):
            # A few rows that never get a label must not keep their whole batch alive.
            if 0 < batch.waiting <= len(batch.ids) // 4:
                left = [key for key in batch.ids if self._places.get(key, (None,))[0] is batch]
                self.add(left, self.select(left))

    def state_dict(self) -> list[dict[str, Any]]:
        return [{"ids": ids, **self.select(ids).state_dict()} for ids in self.alike(list(self))]

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        self._places.clear()
        for entry in state:
            self.add(entry["ids"], Held.from_state_dict(entry))
