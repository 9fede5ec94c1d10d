"""Small streams, tables and comparisons that many tests share."""

import csv
import io

import numpy as np
import torch
from PIL import Image
from torch import nn

from torch_omni.core.inputs import map_tensors

QUIET = {"wandb": {"mode": "disabled"}, "trainer": {"progress": False}}


def render_blank(chart, format):
    """What stands in for a report's chart, since drawing is most of a small run's time."""
    if format == "svg":
        return b"<svg/>"
    Image.new("L", (1, 1)).save(file := io.BytesIO(), format)
    return file.getvalue()


def logistic_stream(rows, width=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, width, generator=generator)
    y = torch.bernoulli(torch.sigmoid(2 * x[:, 0] - x[:, 1]), generator=generator)
    return x, y


def small_network(width=4, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(width, 8), nn.ReLU(), nn.Linear(8, 1))


def play(forecaster, x, y, batch=16, **by_row):
    values = []
    for start in range(0, len(y), batch):
        part = slice(start, start + batch)
        extras = {name: rows[part] for name, rows in by_row.items()}
        forecast = forecaster.predict(map_tensors(lambda t, part=part: t[part], x), **extras)
        forecaster.update(forecast, y[part])
        values.append(forecast.value)
    return torch.cat(values)


def flatten(state, path=""):
    """Nested state as {path: leaf}, with tensors as lists, so that == compares exactly."""
    if isinstance(state, dict | list | tuple):
        items = state.items() if isinstance(state, dict) else enumerate(state)
        return {k: v for key, item in items for k, v in flatten(item, f"{path}/{key}").items()}
    if isinstance(state, torch.Tensor):
        return {path: state.to_dense().nan_to_num(-12345).tolist()}
    return {path: state}


def snapshot(module):
    return flatten(module.state_dict())


def table_rows(count, seed=0):
    """A table with a number, a category, a miscalibrated score, a label and a real target."""
    random = np.random.default_rng(seed)
    rows = []
    for _ in range(count):
        age, job = int(random.integers(18, 80)), str(random.choice(["clerk", "nurse", "student"]))
        chance = 1 / (1 + np.exp(-((age - 45) / 15 + 1.5 * (job == "student") - 1)))
        rows.append(
            {
                "age": age,
                "job": job,
                "score": round(float(chance) / 2, 4),
                "amount": round(age + random.normal() * (10 if job == "student" else 2), 3),
                "y": "yes" if random.random() < chance else "no",
            }
        )
    return rows


def write_table(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(path, name):
    return np.array([float(row[name] or "nan") for row in read_table(path)])


def worst_sigma(p, y, groups=None, variance=None):
    """The largest range of a group's cumulative residual in order of forecast, in σ."""
    p, y = np.asarray(p, float), np.asarray(y, float)
    variance = p * (1 - p) if variance is None else np.asarray(variance)
    sigmas = []
    for inside in [np.ones(len(p), bool), *([] if groups is None else np.asarray(groups, bool).T)]:
        walk = np.bincount(np.unique(p[inside], return_inverse=True)[1], (y - p)[inside]).cumsum()
        sigmas.append(np.ptp(np.r_[0, walk]) / np.sqrt(variance[inside].sum()))
    return max(sigmas)
