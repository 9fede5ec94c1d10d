"""Add up one learner's gradients over several processes."""

import torch

from torch_omni.core.ranks import Ranks
from torch_omni.oracles.gradient import GradientLearner


def sum_over_ranks(learner: GradientLearner, loss: float, leader: int, ranks: Ranks) -> float:
    """Give every member the summed gradients and the buffers of rank `leader`. Sum `loss` too.

    A parameter that no member has a gradient for keeps none, so its optimiser skips it as it
    would in one process.
    """
    parameters = learner.trainable
    counts = learner.coefficients.new_tensor([loss, *(p.grad is not None for p in parameters)])
    grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
    pieces = [counts, *grads]
    flat = torch.cat([piece.reshape(-1) for piece in pieces])
    ranks.add_up(flat)
    counts, *grads = flat.split([piece.numel() for piece in pieces])
    total, *present = counts.tolist()
    for parameter, grad, count in zip(parameters, grads, present, strict=True):
        parameter.grad = grad.view_as(parameter) if count else None
    for buffer in learner.buffers():
        if ranks.rank != leader:
            buffer.zero_()
        ranks.add_up(buffer)
    return float(total)
