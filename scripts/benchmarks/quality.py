"""Forecast quality: Brier score / log loss / the worst group's calibration error in σ."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.methods import Play, ours, river, wabbit
from benchmarks.tables import Table

BATCH = 32
Method = Callable[[Table, int], Play]


def _rows(tables: list[Table], methods: dict[str, tuple[Method, int]]) -> Iterator[list[str]]:
    yield ["Method", *(f"`{table.name}`" for table in tables)]
    for name, (method, seeds) in methods.items():
        cells = []
        for table in tables:
            scores = [table.score(method(table, seed)()) for seed in range(seeds)]
            cells.append("{:.4f} / {:.3f} / {:.1f}".format(*np.mean(scores, 0)))
        yield [name, *cells]


def against_peers(tables: list[Table], seeds: int) -> Iterator[list[str]]:
    def algorithm_one(table: Table, seed: int) -> Play:
        paper = {"reduction": "stationary", "grid": "uniform", "guide": False, "link": "identity"}
        return ours(table, seed, BATCH, levels=33, horizon=len(table.examples), **paper)

    # The peers draw nothing at random, so every seed would give the same figures.
    methods = {
        "Vowpal Wabbit": (lambda table, seed: wabbit(table, BATCH), 1),
        "river": (lambda table, seed: river(table, BATCH), 1),
        "Plain online network": (lambda table, seed: ours(table, seed, BATCH, plain=True), seeds),
        "Algorithm 1, 33 levels": (algorithm_one, seeds),
        "**torch_omni**": (lambda table, seed: ours(table, seed, BATCH), seeds),
    }
    return _rows(tables, methods)


def remedies(tables: list[Table], seeds: int) -> Iterator[list[str]]:
    def variant(batch: int = BATCH, **options: object) -> tuple[Method, int]:
        return lambda table, seed: ours(table, seed, batch, **options), seeds

    def told_the_groups(table: Table, seed: int) -> Play:
        groups = np.column_stack([table.examples.groups, table.judged[:, 1:]])
        return ours(replace(table, examples=replace(table.examples, groups=groups)), seed, BATCH)

    methods = {
        "Guide and copies alone": variant(tracker=False, guard=False),
        "With the tracker": variant(guard=False),
        "With the guard": variant(tracker=False),
        "With both (the default)": variant(),
        "Default, shown the judged groups": (told_the_groups, seeds),
        "Default, labels 4 rows at a time": variant(batch=4),
    }
    return _rows(tables, methods)
