"""Add up one learner's gradients over several processes."""

import torch
from torch import Tensor

from torch_omni.oracles.gradient import GradientLearner
from torch_omni.protocol.team import Team


def sum_over_team(learner: GradientLearner, loss: Tensor, leader: int, team: Team) -> None:
    """Give every member the summed gradients and `loss`, and the buffers of rank `leader`.

    A parameter that no member has a gradient for keeps none, so its optimiser skips it as it
    would in one process.
    """
    parameters = learner.trainable
    present = loss.new_tensor([p.grad is not None for p in parameters])
    grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
    pieces = [loss, present, *grads]
    flat = torch.cat([piece.reshape(-1) for piece in pieces])
    team.add_up(flat)
    total, present, *grads = flat.split([piece.numel() for piece in pieces])
    loss.copy_(total[0])
    for parameter, grad, count in zip(parameters, grads, present.tolist(), strict=True):
        parameter.grad = grad.view_as(parameter) if count else None
    for buffer in learner.buffers():
        if team.rank != leader:
            buffer.zero_()
        team.add_up(buffer)
