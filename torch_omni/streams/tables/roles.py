"""What the columns with a special use, such as the weight, must hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_omni.streams.tables.names import listing, quote

# role: (what its values must be, the test). NaN fails each.
_RULES = {
    "score": ("a probability from 0 to 1", lambda values: (values >= 0) & (values <= 1)),
    "weight": ("a number of 0 or more", lambda values: values >= 0),
    "spread": ("a number above 0", lambda values: values > 0),
}
_ANY_NUMBER = ("a number", np.isfinite)
_ROUNDING = 0.05


def class_score(number: int) -> str:
    """The role of the column that holds one class's probability."""
    return f"score:{number}"


def first_problem(roles: Mapping[str, str], values: Mapping[str, Any]) -> tuple[int, str] | None:
    """The first row in which a role's column is unfit, and why."""
    problems = []
    for role, name in roles.items():
        use = role.partition(":")[0]
        wanted, test = _RULES.get(use, _ANY_NUMBER)
        if not (good := test(values[name])).all():
            value = values[name][row := int(good.argmin())]
            found = "missing" if np.isnan(value) else f"{value:g}"
            cause = f"column {quote(name)}: the {use} must be {wanted}, but it is {found}."
            problems.append((row, cause))
    if scores := [name for role, name in roles.items() if role.startswith("score:")]:
        totals = np.column_stack([values[name] for name in scores]).sum(1)
        if (wrong := np.abs(totals - 1) > _ROUNDING).any():
            row = int(wrong.argmax())
            problems.append((row, f"columns {listing(scores)} sum to {totals[row]:g}, not 1."))
    return min(problems, default=None)
