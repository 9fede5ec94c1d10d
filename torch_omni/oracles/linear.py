"""The paper's two linear oracles, whose regret is proved."""

import math
from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from torch_omni.core.arguments import count, positive
from torch_omni.core.border import to_numpy
from torch_omni.core.inputs import Inputs, checked
from torch_omni.core.statistics import Statistics
from torch_omni.errors import InputError
from torch_omni.oracles.interface import Oracle


class _LinearOracle(Statistics, Oracle):
    """Holds float64 `coefficients`, whose last entry is the intercept if there is one."""

    quantile: float | None = None

    def __init__(self, in_features: int, intercept: bool) -> None:
        super().__init__()
        self.in_features, self.intercept = count("in_features", in_features), bool(intercept)
        self.coefficients = np.zeros(in_features + self.intercept)

    def _design(self, x: Inputs) -> np.ndarray:
        """(batch, coefficients) float64 rows, flattened, with the constant feature appended."""
        name = type(self).__name__
        if not isinstance(x, Tensor):
            raise InputError(f"{name} takes one tensor, not a {type(x).__name__}.")
        if x.ndim < 2 or math.prod(x.shape[1:]) != self.in_features:
            raise InputError(
                f"{name} takes x of shape (batch, {self.in_features}), not {tuple(x.shape)}."
            )
        design = np.ones((x.shape[0], len(self.coefficients)))
        design[:, : self.in_features] = to_numpy(x).reshape(-1, self.in_features)
        return design

    def update(self, x: Inputs, y: Tensor, weight: Tensor | None = None) -> None:
        """Learn from each row in turn. `y` is (batch,) in [0, 1], and `weight` is (batch,)."""
        design = self._design(x)
        size = len(design)
        if not np.isfinite(design).all():
            raise InputError("x holds NaN or infinity.")
        labels = checked("y", y, (size,), 0, 1)
        weights = np.ones(size) if weight is None else checked("weight", weight, (size,), 0)
        for row, label, share in zip(design, labels.tolist(), weights.tolist(), strict=True):
            if share:
                self._step(row, label, share)

    @abstractmethod
    def _step(self, row: np.ndarray, label: float, weight: float) -> None: ...


class VovkAzouryWarmuth(_LinearOracle):
    """Online ridge regression that counts the row it is asked about, with logarithmic regret.

    With A = λI + Σ x·xᵀ and b = Σ y·x over past rows, it predicts bᵀ(A + x·xᵀ)⁻¹x. On any T rows
    with ‖x‖ ≤ X in d dimensions, the intercept included, its squared-loss regret to any θ is at
    most λ‖θ‖² + d·ln(1 + T·X²/(λd)). A row costs O(d²), and so does the state.

    Args:
        in_features: The numbers in a row of x.
        ridge: λ.
        intercept: Whether to add a constant feature, which closes the class under affine maps.

    Example:
        >>> oracle = VovkAzouryWarmuth(1, intercept=False)
        >>> oracle.update(torch.ones(2, 1), torch.ones(2))
        >>> oracle.predict(torch.ones(1, 1))
        tensor([0.5000], dtype=torch.float64)
    """

    def __init__(self, in_features: int, *, ridge: float = 1.0, intercept: bool = True) -> None:
        super().__init__(in_features, intercept)
        # A⁻¹ = root·rootᵀ. Rounding can make a directly updated inverse indefinite, but not this.
        self.root = np.eye(len(self.coefficients)) / math.sqrt(positive("ridge", ridge))

    def predict(self, x: Inputs) -> Tensor:
        """Map x (batch, in_features) to float64 (batch,), unclipped and on the CPU."""
        design = self._design(x)
        whitened = design @ self.root
        return torch.from_numpy(design @ self.coefficients / (1 + np.vecdot(whitened, whitened)))

    def _step(self, row: np.ndarray, label: float, weight: float) -> None:
        whitened = row @ self.root
        direction = self.root @ whitened
        growth = 1 + weight * float(whitened @ whitened)
        self.coefficients += weight * (label - float(row @ self.coefficients)) / growth * direction
        # Potter's rank-one update of the root. NumPy has none that works in place.
        torch.from_numpy(self.root).addr_(
            torch.from_numpy(direction),
            torch.from_numpy(whitened),
            alpha=-weight / (growth + math.sqrt(growth)),
        )


class ProjectedGradient(_LinearOracle):
    """Online gradient descent within the ball ‖θ‖ ≤ R, on the pinball or the squared loss.

    The step is R/(L·X·√T), where L is 1 for the pinball loss and 2 for the squared loss, X is the
    largest ‖x‖ so far but at least 1, and T is the horizon or the rows so far, whichever is more.
    With a horizon and ‖x‖ ≤ 1 that is the paper's step, and regret to the ball is at most L·R·√T.
    Otherwise it is at most 3·L·R·X·√T. Norms include the intercept, and the squared loss is that
    of the prediction clipped to [0, 1].

    Args:
        in_features: The numbers in a row of x.
        quantile: The quantile of y to learn. By default it learns the mean.
        radius: R.
        horizon: The number of rounds, if it is known.
        intercept: Whether to add a constant feature, which closes the class under affine maps.
    """

    def __init__(
        self,
        in_features: int,
        quantile: float | None = None,
        *,
        radius: float = 1.0,
        horizon: int | None = None,
        intercept: bool = True,
    ) -> None:
        super().__init__(in_features, intercept)
        if quantile is not None and not 0 < quantile < 1:
            raise InputError(f"The quantile must lie strictly between 0 and 1, not {quantile}.")
        self.quantile, self.radius = quantile, positive("radius", radius)
        self.horizon = None if horizon is None else count("horizon", horizon)
        self.rows_seen = np.zeros(())  # Each counts as its squared weight.
        self.largest_norm = np.ones(())

    def predict(self, x: Inputs) -> Tensor:
        """Map x (batch, in_features) to float64 (batch,), unclipped and on the CPU."""
        return torch.from_numpy(self._design(x) @ self.coefficients)

    def _step(self, row: np.ndarray, label: float, weight: float) -> None:
        output = float(row @ self.coefficients)
        # The loss's slope over its bound L, so that it lies in [−1, 1].
        if self.quantile is None:
            slope = min(max(output, 0.0), 1.0) - label
        else:
            slope = (label <= output) - self.quantile
        self.rows_seen += weight**2
        np.maximum(self.largest_norm, math.sqrt(row @ row), out=self.largest_norm)
        rounds = max(self.horizon or 1, float(self.rows_seen))
        step = self.radius / (float(self.largest_norm) * math.sqrt(rounds))
        self.coefficients -= step * weight * slope * row
        norm = math.sqrt(self.coefficients @ self.coefficients)
        if norm > self.radius:
            self.coefficients *= self.radius / norm
