"""An audit from the table to its three files."""

import csv
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_omni.audit.config import AuditConfig
from torch_omni.audit.features import Features
from torch_omni.audit.loading import AuditedRows, load
from torch_omni.audit.neural import MIN_NEURAL_ROWS, neural_audit
from torch_omni.audit.repair import repair_command
from torch_omni.errors import InputError
from torch_omni.groups import EventResiduals
from torch_omni.groups.candidates import Intersection, conditions_of, group_of, members
from torch_omni.groups.search import Finding, Search
from torch_omni.report import spreadsheet_safe, write_report
from torch_omni.runs.monitors import ForecastMonitor

_MAX_BASIC_GROUPS = 400
_LEVELS = 24
_CURVE_POINTS = 40
_BLOCK_ROWS = 8192


def audit(config: AuditConfig, directory: Path) -> dict[str, Any]:
    """Write metrics.json, groups.csv and report.html into `directory`, and return the summary.

    The summary is a `ForecastMonitor`'s, with `repair_command`, `neural_auditor` and `failed`.
    """
    if config.fail_above is not None and not config.fail_above >= 0:
        raise InputError(f"--fail-above is a number of σ, at least 0, not {config.fail_above}.")
    if config.seed < 0:
        raise InputError(f"--seed must not be negative; got {config.seed}.")
    summary = _examine(load(config), config)
    text = json.dumps(summary, indent=1, allow_nan=False)
    (directory / "metrics.json").write_text(text + "\n", encoding="utf-8")
    with (directory / "groups.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(summary["worst_group"]))
        writer.writeheader()
        writer.writerows({**g, "name": spreadsheet_safe(g["name"])} for g in summary["groups"])
    source = "standard input" if config.data == "-" else Path(config.data).name
    write_report(summary, directory / "report.html", title=f"{config.score} in {source}")
    return summary


def _examine(rows: AuditedRows, config: AuditConfig) -> dict[str, Any]:
    conditions = conditions_of(rows.attributes)
    searched = [condition for condition in conditions if condition.attribute < rows.searched]
    search = Search(
        rows.attributes, searched, EventResiduals(rows.score, rows.label, rows.weight), config.seed
    )
    worst = search.worst_groups()
    basic: list[Intersection] = [(condition,) for condition in searched if condition.basic]
    found = {finding.group for finding in worst}
    rest = [search.test(group) for group in [(), *basic] if group not in found]
    rest.sort(key=lambda finding: (bool(finding.group), -finding.interest))
    findings = sorted(worst + rest[:_MAX_BASIC_GROUPS], key=lambda f: f.explained_by_chance)

    features = Features(rows.attributes, conditions)
    summary = _measure(rows, findings, features, config.seed)
    notes, neural = list(rows.notes), None
    if config.neural and len(rows.score) < MIN_NEURAL_ROWS:
        notes.append(f"The neural auditor needs {MIN_NEURAL_ROWS} rows, and was not run.")
    elif config.neural:
        neural = neural_audit(features, rows.score, rows.label, rows.weight, config.seed)
    beyond_chance = [
        result["sigma"]
        for result in [*summary["groups"], *([neural] if neural else [])]
        if not result["explained_by_chance"]
    ]
    limit = math.inf if config.fail_above is None else config.fail_above
    return {
        "kind": "audit",
        "rounds": rows.rows_read,
        "failed": any(sigma > limit for sigma in beyond_chance),
        "repair_command": repair_command(config),
        "notes": notes,
        "neural_auditor": neural,
        **summary,
        "groups_tested": sum(search.family_sizes),
    }


def _measure(
    rows: AuditedRows, findings: Sequence[Finding], features: Features, seed: int
) -> dict[str, Any]:
    """The monitor's figures for the groups found, with the search's verdicts on chance."""
    # The monitor wants everyone first.
    order = sorted(range(len(findings)), key=lambda index: bool(findings[index].group))
    groups = [findings[index].group for index in order]
    monitor = ForecastMonitor(
        grid=_grid(rows.score),
        num_groups=len(groups),
        num_features=features.width,
        baselines=[],
        seed=seed,
    )
    count = len(rows.score)
    stride = max(50, math.ceil(count / _CURVE_POINTS))
    for start in range(0, count, stride):
        stop = min(start + stride, count)
        for first in range(start, stop, _BLOCK_ROWS):
            block = slice(first, min(first + _BLOCK_ROWS, stop))
            inside = np.stack([members(rows.attributes, group, block) for group in groups], 1)
            monitor.update(
                round=torch.from_numpy(rows.position[block]),
                forecast=torch.from_numpy(rows.score[block]),
                label=torch.from_numpy(rows.label[block]),
                weight=torch.from_numpy(rows.weight[block]),
                groups=torch.from_numpy(inside),
                features=features[block],
                baselines={},
            )
        monitor.snapshot(int(rows.position[stop - 1]) + 1)
    summary = monitor.summary([str(group_of(rows.attributes, group)) for group in groups])
    measured = dict(zip(order, summary["groups"], strict=True))
    table = [
        measured[index]
        | {
            "evidence": math.sqrt(2 * finding.exponent),
            "p_value": math.exp(min(finding.log_p_value, 0)),
            "explained_by_chance": finding.explained_by_chance,
        }
        for index, finding in enumerate(findings)
    ]
    return summary | {
        "groups": table,
        "worst_group": table[0],
        "groups_beyond_chance": sum(not finding.explained_by_chance for finding in findings),
    }


def _grid(score: np.ndarray) -> Tensor:
    """The distinct scores if there are few, or else quantiles, with extra ones in the tails."""
    levels = np.unique(score)
    if len(levels) > 2 * _LEVELS:
        shares = [0.003, *((np.arange(_LEVELS) + 0.5) / _LEVELS), 0.993, 0.998]
        levels = np.unique(np.quantile(score, shares))
    return torch.from_numpy(levels)
