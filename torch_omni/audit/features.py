"""A table's rows as the feature vectors that fitted models and linear tests take."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_omni.groups.candidates import MISSING, Attribute, Condition, members

_MAX_INDICATORS = 500


class Features:
    """Standardised numbers, and indicators of categories and of missing values."""

    def __init__(self, attributes: Sequence[Attribute], conditions: Sequence[Condition]) -> None:
        self._attributes = attributes
        indicators = [
            condition
            for condition in conditions
            if attributes[condition.attribute].categories is not None or condition.low == MISSING
        ]
        indicators.sort(key=lambda c: -int(members(attributes, (c,), slice(None)).sum()))
        self._indicators = indicators[:_MAX_INDICATORS]
        self._numbers = []
        for attribute in attributes:
            known = attribute.values[attribute.values > MISSING]
            if attribute.categories is None and len(known):
                # From quantiles, so that one wild value does not flatten the column.
                low, centre, high = np.quantile(known, [0.01, 0.5, 0.99], method="nearest")
                spread = (high / 4 - low / 4) or np.abs(known - centre).max() or 1.0
                self._numbers.append((attribute.values, centre, spread))
        self.width = len(self._indicators) + len(self._numbers)

    def __getitem__(self, rows: slice | np.ndarray) -> Tensor:
        """(rows, width) float32."""
        columns = [members(self._attributes, (c,), rows) for c in self._indicators]
        for values, centre, spread in self._numbers:
            chosen = values[rows]
            columns.append(np.where(chosen > MISSING, (chosen - centre) / spread, 0).clip(-6, 6))
        return torch.from_numpy(np.array(columns, dtype=np.float32)).T.contiguous()
