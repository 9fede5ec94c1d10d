"""The search as one call on columns in memory."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from torch_omni.errors import InputError
from torch_omni.groups.candidates import attribute_of, conditions_of, group_of
from torch_omni.groups.conditions import Group
from torch_omni.groups.evidence import Residuals
from torch_omni.groups.search import SIGNIFICANCE, Search


@dataclass(frozen=True)
class FoundGroup:
    """A group whose error chance does not explain.

    Attributes:
        group: Who is in it.
        evidence: The normal deviate that would be as surprising, before allowing for the search.
        p_value: The chance of so clear a finding if nothing is wrong, allowing for the search.
    """

    group: Group
    evidence: float
    p_value: float


def find_miscalibrated(
    columns: Mapping[str, Any],
    residuals: Residuals,
    *,
    dates: Collection[str] = (),
    significance: float = SIGNIFICANCE,
    seed: int = 0,
) -> list[FoundGroup]:
    """The groups of up to three conditions whose residuals are beyond chance, clearest first.

    None of them mostly repeats an earlier one. The result depends on the arguments alone.

    Args:
        columns: Each (rows,), as for `membership`. Include the forecast to find overconfidence.
        residuals: The same rows' `EventResiduals` or `MeanResiduals`.
        dates: The columns whose numbers are seconds since 1970, so that names show them as dates.
        significance: The chance of finding anything when the forecasts are calibrated. Share it
            out among repeated searches, such as one for each class or each stretch of a stream.
        seed: Decides the rows on which groups are proposed, when there are very many.
    """
    if not 0 < significance < 1:
        raise InputError(f"significance must lie strictly between 0 and 1, not {significance}.")
    attributes = [attribute_of(name, columns[name], name in dates) for name in columns]
    for attribute in attributes:
        if len(attribute.values) != len(residuals.forecast):
            raise InputError(
                f"Column {attribute.name!r} has {len(attribute.values)} rows, "
                f"but there are {len(residuals.forecast)} residuals."
            )
    if not residuals.weight.any():
        return []
    share = significance / SIGNIFICANCE
    search = Search(attributes, conditions_of(attributes), residuals, seed, share=share)
    return [
        FoundGroup(
            group_of(attributes, finding.group),
            finding.evidence,
            share * math.exp(finding.log_p_value),
        )
        for finding in search.worst_groups()
        if not finding.explained_by_chance
    ]
