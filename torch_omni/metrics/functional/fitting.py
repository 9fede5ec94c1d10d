"""Small cross-fitted models of the label: each row is predicted by a model that never saw it."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

_VALIDATION_SHARE = 0.2
_BATCH_ROWS = 256
_MAX_VALIDATION_ROWS = 4096
_STEPS_PER_CHECK = 10
_MIN_IMPROVEMENT = 1e-4
_LEARNING_RATE = 0.01
_DECAYS, _EPSILON = (0.9, 0.999), 1e-8


def standardise(features: Tensor) -> Tensor:
    """Centre (rows, features) and scale wide columns down. Rare indicators are not blown up."""
    centred = features.double() - features.double().mean(0)
    spread = centred.square().mean(0).sqrt()
    indicator = ((features == 0) | (features == 1)).all(0)
    return (centred / torch.where(indicator | (spread == 0), 1.0, spread)).clamp(-6, 6).float()


def fit_logits(
    features: Tensor,
    label: Tensor,
    weight: Tensor,
    offset: Tensor,
    new_features: Tensor,
    *,
    hidden: int,
    patience: int,
    generator: torch.Generator,
) -> Tensor:
    """Fit y ~ sigmoid(offset + f(x)) by log loss, and return f(new_features): (new rows,).

    f is linear, plus one ReLU layer if `hidden` is positive. It starts at 0 and stops early on a
    fifth of the rows, so it stays at 0 when there is nothing to learn.

    Args:
        features: (rows, d) float32, standardised.
        label: (rows,) float32.
        weight: (rows,) float32.
        offset: (rows,) float32 logits.
        new_features: (new rows, d).
        hidden: The width of the hidden layer.
        patience: How many checks may pass without improvement. Ten times as many end the fit.
        generator: The source of all randomness.
    """
    weight = weight / weight.mean().clamp(min=1e-30)
    x, y, w, start = (part.detach().numpy() for part in (features, label, weight, offset))
    network = _Network(x.shape[1], hidden, generator)
    order = torch.randperm(len(x), generator=generator).numpy()
    held_out = min(math.ceil(len(x) * _VALIDATION_SHARE), _MAX_VALIDATION_ROWS)
    validation, training = order[:held_out], order[held_out:]
    held_x, held_start = x[validation], start[validation]
    held_label, held_weight = torch.from_numpy(y[validation]), torch.from_numpy(w[validation])
    best_loss, best, best_check = math.inf, network.parameters, 0
    for check in range(10 * patience):
        logits = torch.from_numpy(held_start + network.forward(held_x)[0])
        loss = binary_cross_entropy_with_logits(logits, held_label, held_weight).item()
        if loss < best_loss - _MIN_IMPROVEMENT:
            best_loss, best, best_check = loss, network.parameters.copy(), check
        if check - best_check >= patience:
            break
        shape = (_STEPS_PER_CHECK, _BATCH_ROWS)
        for rows in training[torch.randint(len(training), shape, generator=generator).numpy()]:
            network.step(x[rows], y[rows], w[rows], start[rows])
    network.parameters[:] = best
    return torch.from_numpy(network.forward(new_features.detach().numpy())[0])


class _Network:
    """A linear function plus a ReLU layer, which Adam trains on the weighted log loss.

    The gradient is written out, since at this size autograd and `torch.optim` cost several times
    the arithmetic, and every run ends with eight such fits.
    """

    def __init__(self, width: int, hidden: int, generator: torch.Generator) -> None:
        sizes = [width * hidden, hidden, hidden, width, 1]
        self.parameters, self._mean, self._square = np.zeros((3, sum(sizes)), np.float32)
        first, *rest = np.split(self.parameters, np.cumsum(sizes)[:-1])
        self._first = first.reshape(width, hidden)
        self._first_bias, self._second, self._skip, self._bias = rest
        drawn = torch.randn(width, hidden, generator=generator, dtype=torch.float32)
        self._first[:] = drawn.numpy() / math.sqrt(max(width, 1))
        self._steps = 0

    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logits (rows,) and the hidden layer (rows, hidden)."""
        layer = np.maximum(x @ self._first + self._first_bias, 0)
        return layer @ self._second + x @ self._skip + self._bias, layer

    def step(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray, offset: np.ndarray) -> None:
        logits, layer = self.forward(x)
        chance = (1 + np.tanh((offset + logits) / 2)) / 2  # The sigmoid, with no overflow.
        slope = weight * (chance - y) / len(y)
        inner = np.outer(slope, self._second) * (layer > 0)
        parts = (x.T @ inner, inner.sum(0), slope @ layer, slope @ x, slope.sum())
        gradient = np.concatenate(parts, axis=None)
        self._steps += 1
        self._mean += (1 - _DECAYS[0]) * (gradient - self._mean)
        self._square += (1 - _DECAYS[1]) * (gradient**2 - self._square)
        mean_share, square_share = (1 - decay**self._steps for decay in _DECAYS)
        spread = np.sqrt(self._square / square_share) + _EPSILON
        self.parameters -= _LEARNING_RATE / mean_share * self._mean / spread


def cross_fit(
    features: Tensor,
    label: Tensor,
    weight: Tensor,
    offset: Tensor | None,
    *,
    hidden: int,
    seed: int,
    patience: int = 4,
) -> Tensor:
    """Probabilities (rows,) from `fit_logits`, fitted on the even rows for the odd and vice versa.

    Without an offset, each fit starts from the mean label of its own rows.
    """
    generator = torch.Generator().manual_seed(seed)
    label, weight = label.float(), weight.float()
    logits = torch.empty_like(label)
    for fold in (0, 1):
        seen, unseen = slice(fold, None, 2), slice(1 - fold, None, 2)
        rate = (label[seen] @ weight[seen] / weight[seen].sum()).logit(1e-4)
        start = rate.expand_as(label) if offset is None else offset.float()
        logits[unseen] = start[unseen] + fit_logits(
            features[seen],
            label[seen],
            weight[seen],
            start[seen],
            features[unseen],
            hidden=hidden,
            patience=patience,
            generator=generator,
        )
    return logits.double().sigmoid()
