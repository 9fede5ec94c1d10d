"""Made-up tables, each of a shape that the real ones lack. Their rows are independent."""

import numpy as np
import pandas as pd

# name: (rows, numeric columns)
SHAPES = {
    "small": (1_000, 8),
    "wide": (5_000, 200),
    "xor": (6_000, 20),
    "rare": (20_000, 10),
    "identifiers": (20_000, 4),
}


def make(name: str) -> pd.DataFrame:
    """Normal columns, a category, and a label `y` with a slope, a step and a product in it."""
    random, (rows, width) = np.random.default_rng(1), SHAPES[name]
    x, kind = random.normal(size=(rows, width)), random.integers(6, size=rows)
    frame = pd.DataFrame(x.round(4)).add_prefix("x").assign(kind=[f"k{k}" for k in kind])
    logit = 1.2 * x[:, 0] + 1.5 * (x[:, 1] > 0.5) + x[:, 0] * x[:, 2] - 0.5
    logit += random.normal(0, 0.7, 6)[kind]
    if name == "wide":
        logit += x[:, 3:13] @ random.normal(0, 0.4, 10)
    elif name == "xor":
        logit = 2.5 * np.sign(x[:, 0] * x[:, 1]) + np.sin(3 * x[:, 2])
    elif name == "rare":
        logit = 0.7 * logit - 5.5
    elif name == "identifiers":
        logit /= 2
        for column, count in (("user", 3000), ("item", 500), ("shop", 1000)):
            value = (count * random.random(rows) ** 2).astype(int)
            logit += random.normal(size=count)[value]
            frame[column] = [f"{column}{number}" for number in value]
    return frame.assign(y=(random.random(rows) < 1 / (1 + np.exp(-logit))).astype(int))
