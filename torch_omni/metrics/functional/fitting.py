"""Small cross-fitted models of the label: each row is predicted by a model that never saw it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

_VALIDATION_SHARE = 0.2
_BATCH_ROWS = 256
_MAX_VALIDATION_ROWS = 4096
_STEPS_PER_CHECK = 10
_MIN_IMPROVEMENT = 1e-4
_LEARNING_RATE = 0.01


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
    # Lightning runs its hooks under no_grad or inference mode, whose tensors autograd refuses.
    with torch.inference_mode(False), torch.enable_grad():
        features, label, offset = features.clone(), label.clone(), offset.clone()
        weight = weight / weight.mean().clamp(min=1e-30)
        rows, width = features.shape
        first = torch.randn(width, hidden, generator=generator) / math.sqrt(max(width, 1))
        parameters = [first, *(torch.zeros(size) for size in (hidden, hidden, width, 1))]
        optimizer = torch.optim.Adam([p.requires_grad_() for p in parameters], _LEARNING_RATE)

        def loss_on(chosen: Tensor) -> Tensor:
            logits = offset[chosen] + _forward(parameters, features[chosen])
            return binary_cross_entropy_with_logits(logits, label[chosen], weight[chosen])

        order = torch.randperm(rows, generator=generator)
        held_out = min(math.ceil(rows * _VALIDATION_SHARE), _MAX_VALIDATION_ROWS)
        validation, training = order[:held_out], order[held_out:]
        best_loss, best, best_check = math.inf, parameters, 0
        for check in range(10 * patience):
            loss = loss_on(validation).item()
            if loss < best_loss - _MIN_IMPROVEMENT:
                best_loss, best, best_check = loss, [p.detach().clone() for p in parameters], check
            if check - best_check >= patience:
                break
            for _ in range(_STEPS_PER_CHECK):
                optimizer.zero_grad()
                batch = torch.randint(len(training), (_BATCH_ROWS,), generator=generator)
                loss_on(training[batch]).backward()
                optimizer.step()
    return _forward(best, new_features).detach()


def _forward(parameters: list[Tensor], features: Tensor) -> Tensor:
    first, first_bias, second, skip, bias = parameters
    return torch.addmm(first_bias, features, first).relu() @ second + features @ skip + bias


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
