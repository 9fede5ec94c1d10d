"""Read the audited table into memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from torch_omni.audit.config import AuditConfig
from torch_omni.errors import InputError
from torch_omni.groups.candidates import MAX_CATEGORIES, MIN_ROWS, MISSING, Attribute
from torch_omni.report.text import counted
from torch_omni.streams.tables import Column, TableReader
from torch_omni.streams.tables.columns import join_blocks
from torch_omni.streams.tables.names import quote

_BLOCK_ROWS = 65_536


@dataclass(frozen=True)
class AuditedRows:
    """The rows that have a label, a score and some weight. Arrays are (rows,).

    The first `searched` attributes define groups, and the last of those is the score. Any others
    are for the neural auditor alone.
    """

    rows_read: int
    position: np.ndarray
    score: np.ndarray
    label: np.ndarray
    weight: np.ndarray
    attributes: list[Attribute]
    searched: int
    notes: list[str]


def load(config: AuditConfig) -> AuditedRows:
    """Read `config.data`, or say what is wrong with it."""
    with TableReader(config.data, config.table) as table:
        target, score = table.find(config.target), table.find(config.score)
        weight = None if config.weight is None else table.find(config.weight)
        roles = [target, score, *([] if weight is None else [weight])]
        if len(set(roles)) < len(roles):
            raise InputError("--target, --score and --weight must name different columns.")
        dropped = {table.find(name) for name in config.drop}
        named = list(dict.fromkeys(table.find(name) for name in config.groups))
        for name in named:
            if name == target:
                raise InputError(f"--groups cannot include the target {quote(name)}.")
            if name in dropped:
                raise InputError(f"Column {quote(name)} is in both --groups and --drop.")
        free = [name for name in table.names if name not in dropped and name not in roles]
        searched = [name for name in named or free if name != score] + [score]
        extra = [name for name in free if config.neural and name not in searched]
        columns = {name: Column(name, "number") for name in roles}
        columns[target] = Column(target, "label", positive=config.positive)
        columns |= {name: table.infer(name) for name in searched + extra if name not in roles}
        blocks = list(table.blocks(list(columns.values()), _BLOCK_ROWS))
        notes = list(table.notes)
    if not blocks:
        raise InputError("The table has no rows to audit.")
    values = join_blocks(blocks).values
    labels, scores = values[target], values[score]
    weights = np.ones(len(labels)) if weight is None else values[weight]
    _refuse(score, scores, (scores < 0) | (scores > 1), "--score must be a probability in [0, 1]")
    usable = ~np.isnan(labels) & ~np.isnan(scores)
    if weight is not None:
        bad = usable & ~(np.isfinite(weights) & (weights >= 0))
        _refuse(weight, weights, bad, "--weight must be a number of at least 0")
    position = np.flatnonzero(usable & (weights > 0))
    if not len(position):
        raise InputError(
            "No row has a label, a score and a weight above 0, so none can be audited."
        )
    if skipped := len(labels) - len(position):
        notes.append(f"Left out {counted(skipped, 'row')} with no label, no score or no weight.")
    if np.ptp(labels[position]) == 0:
        notes.append(f"Every label was read as {labels[position[0]]:.0f}. Check --positive.")
    attributes = [_attribute(columns[name], values[name], position) for name in searched + extra]
    notes += [note for a in attributes[: len(searched)] if (note := _unsearched_note(a))]
    return AuditedRows(
        rows_read=len(labels),
        position=position,
        score=scores[position],
        label=labels[position],
        weight=weights[position] / weights[position].max(),
        attributes=attributes,
        searched=len(searched),
        notes=notes,
    )


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, rule: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        found = "no value" if np.isnan(values[row]) else f"{values[row]:.10g}"
        raise InputError(f"Row {row + 1}, column {quote(name)} has {found}, but {rule}.")


def _attribute(column: Column, cells: Any, position: np.ndarray) -> Attribute:
    categories = None
    if column.kind == "category":
        encoded = cells.dictionary_encode()
        categories = encoded.dictionary.to_pylist()
        cells = encoded.indices.cast(pa.float64()).to_numpy(zero_copy_only=False)
    values = np.where(np.isfinite(cells), cells, MISSING)[position]
    return Attribute(column.name, values, categories, column.kind == "date")


def _unsearched_note(attribute: Attribute) -> str | None:
    if attribute.categories is None:
        return None
    counts = np.unique(attribute.values[attribute.values > MISSING], return_counts=True)[1]
    if (counts >= MIN_ROWS).sum() <= MAX_CATEGORIES:
        return None
    return f"Only the {MAX_CATEGORIES} commonest values of {quote(attribute.name)} were searched."
