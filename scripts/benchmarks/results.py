"""Forecasts and their times, kept on disk so that nothing runs twice."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.peers import Play
from benchmarks.tables import Table


class Result(NamedTuple):
    """`forecasts` (rows, outputs), and the processor time that they took."""

    forecasts: np.ndarray
    seconds: float


@dataclass(frozen=True)
class Method:
    """A way to forecast a table.

    Attributes:
        key: Names it on the command line and in the cache.
        title: Names it in a report.
        prepare: Takes the table, the seed and the forecasts of `base`, if there is one.
        seeded: Whether the seed changes its forecasts.
        base: A deterministic method that this one corrects, and whose time it includes.
        tasks: The tasks that it can do.
    """

    key: str
    title: str
    prepare: Callable[..., Play]
    seeded: bool = False
    base: "Method | None" = None
    tasks: tuple[str, ...] = ("binary", "multiclass", "mean")


@dataclass
class Results:
    """Gives each result from `folder`, and measures the missing ones if `wanted(method)`."""

    folder: Path
    seeds: int
    wanted: Callable[[Method], bool] = lambda method: True

    def of(self, method: Method, table: Table) -> list[Result]:
        """One result for each seed that has been measured."""
        if table.task not in method.tasks:
            return []
        seeds = range(self.seeds if method.seeded else 1)
        wanted = self.wanted(method)
        found = (seed for seed in seeds if wanted or self._path(method, table, seed).exists())
        return [self._result(method, table, seed) for seed in found]

    def _path(self, method: Method, table: Table, seed: int) -> Path:
        contents = hashlib.sha256(table.path.read_bytes()).hexdigest()[:8]
        return self.folder / f"{table.name}-{contents}" / f"{method.key}-{seed}.npz"

    def _result(self, method: Method, table: Table, seed: int) -> Result:
        if not (path := self._path(method, table, seed)).exists():
            bases = [self._result(method.base, table, 0)] if method.base else []
            play = method.prepare(table, seed, *(base.forecasts for base in bases))
            start = time.process_time()
            forecasts = play()
            seconds = time.process_time() - start + sum(base.seconds for base in bases)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(unfinished := path.with_suffix(".part.npz"), forecasts, seconds)
            unfinished.replace(path)
        with np.load(path) as saved:
            return Result(saved["arr_0"], float(saved["arr_1"]))
