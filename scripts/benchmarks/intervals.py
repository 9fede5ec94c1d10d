"""90% intervals on the hourly bike rentals, beside adaptive conformal inference and MAPIE."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import torch_omni
from benchmarks.tables import BATCH, SMALLEST_GROUP, batches

GROUPS = ["season", "hr", "workingday", "weathersit"]
COVERAGE = 0.9
RATES = (0.03, 0.1, 0.3)
MAPIE_RATE = 0.005  # That of Gibbs and Candès. MAPIE adapts row by row, too slowly to try more.
WARM_UP = 500  # Rows that Winkler's score leaves out.
WINDOW = 24 * BATCH  # How many recent errors MAPIE keeps.


def judge(ends: np.ndarray, y: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Coverage, the worst gap, median width, Winkler's score and the unbounded share.

    `ends` is (rows, 2), and `members` (rows, groups). Winkler's score is over bounded intervals.
    """
    lower, upper = ends.T
    covered, width = (lower <= y) & (y <= upper), upper - lower
    gaps = [
        abs(covered[rows].mean() - COVERAGE) for rows in members.T if rows.sum() >= SMALLEST_GROUP
    ]
    winkler = width + 2 / (1 - COVERAGE) * np.maximum(lower - y, y - upper).clip(0)
    scored = np.isfinite(width) & (np.arange(len(y)) >= WARM_UP)
    figures = np.median(width), winkler[scored].mean(), np.isinf(width).mean()
    return np.array([covered.mean(), max(gaps), *figures])


def own(table: pd.DataFrame, seed: int, **settings: object) -> tuple[np.ndarray, np.ndarray]:
    """The (rows, 2) ends, and the (rows,) centres."""
    model = torch_omni.OnlineModel.conformal(
        preview=table, target="cnt", groups=GROUPS, coverage=COVERAGE, seed=seed, **settings
    )
    issued = []
    for rows in batches(len(table)):
        result = model.predict(table[rows].drop(columns="cnt"))
        model.update(result["id"], table["cnt"][rows].to_numpy())
        issued.append(np.column_stack([result[name] for name in ("lower", "upper", "prediction")]))
    return np.vstack(issued)[:, :2], np.vstack(issued)[:, 2]


def adaptive_by_group(
    centre: np.ndarray, y: np.ndarray, members: np.ndarray, rate: float
) -> np.ndarray:
    """Group-conditional ACI (Ramalingam, Kiyani and Roth): a radius is a sum over the row's groups.

    Each group's term takes a step on the pinball loss, of `rate` times the mean error so far.
    """
    errors, radii, terms = np.abs(y - centre), np.empty(len(y)), np.zeros(members.shape[1])
    for rows in batches(len(y)):
        radii[rows] = (members[rows] @ terms).clip(0)
        step = rate * errors[: rows.stop].mean()
        terms += step * (COVERAGE - (errors[rows] <= radii[rows])) @ members[rows]
    return np.column_stack([centre - radii, centre + radii])


def mapie(centre: np.ndarray, y: np.ndarray, rate: float) -> np.ndarray:
    """MAPIE's adaptive conformal inference, on the latest signed errors. It has no groups."""
    from mapie.regression import TimeSeriesRegressor
    from sklearn.linear_model import LinearRegression

    identity = LinearRegression().fit([[0.0], [1.0]], [0.0, 1.0])
    model = TimeSeriesRegressor(identity, method="aci", cv="prefit")
    x, ends = centre[:, None], np.tile([-np.inf, np.inf], (len(y), 1))
    with warnings.catch_warnings(action="ignore"):
        for rows in batches(len(y))[1:]:
            past = slice(max(rows.start - WINDOW, 0), rows.start)
            model.fit(x[past], y[past])  # With a prefit model, this only replaces the errors.
            issued = model.predict(x[rows], confidence_level=COVERAGE, allow_infinite_bounds=True)
            ends[rows] = issued[1][:, :, 0]
            model.adapt_conformal_inference(x[rows], y[rows], rate, confidence_level=COVERAGE)
    return ends


def widths(folder: Path | None, seeds: int) -> Iterator[list[str]]:
    header = ["Coverage", "Worst group's gap", "Median width", "Winkler's score", "Unbounded"]
    yield ["Centre", "Method", *header]
    if folder is None or not (path := folder / "bike_predicted.csv.gz").exists():
        yield ["Skipped: --tables has no bike_predicted.csv.gz", *[""] * 6]
        return
    table = pd.read_csv(path)
    y, members = table["cnt"].to_numpy(float), pd.get_dummies(table[GROUPS].astype(str)).to_numpy()
    for title, settings in (("Given", {"prediction": "prediction"}), ("Learned", {})):
        runs = [own(table, seed, **settings) for seed in range(seeds)]
        figures = np.mean([judge(ends, y, members) for ends, _ in runs], 0)
        yield [title, "**torch_omni**", *_cells(figures)]
        centre = runs[0][1]
        for rate in RATES:
            figures = judge(adaptive_by_group(centre, y, members, rate), y, members)
            yield [title, f"ACI by group, rate {rate}", *_cells(figures)]
        figures = judge(mapie(centre, y, MAPIE_RATE), y, members)
        yield [title, f"MAPIE's ACI, rate {MAPIE_RATE}", *_cells(figures)]


def _cells(figures: np.ndarray) -> list[str]:
    return list(map(format, figures, (".3f", ".3f", ".0f", ".0f", ".1%")))
