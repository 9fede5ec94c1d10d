import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from tests.support import logistic_stream
from torch_omni.metrics.functional.fitting import _Network


@pytest.mark.parametrize("hidden", [0, 5])
def test_the_written_out_steps_are_those_of_autograd_and_adam(hidden):
    x, y = logistic_stream(200)
    weight, offset = x[:, 2].abs(), x[:, 3]
    network = _Network(4, hidden, torch.Generator().manual_seed(0))
    flat = torch.tensor(network.parameters, requires_grad=True)
    optimizer = torch.optim.Adam([flat], lr=0.01)

    def forward():
        first, first_bias, second, skip, bias = flat.split([4 * hidden, hidden, hidden, 4, 1])
        return (x @ first.view(4, hidden) + first_bias).relu() @ second + x @ skip + bias

    for _ in range(30):
        network.step(x.numpy(), y.numpy(), weight.numpy(), offset.numpy())
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(offset + forward(), y, weight).backward()
        optimizer.step()
    assert network.parameters == pytest.approx(flat.detach().numpy(), abs=1e-4)
    assert network.forward(x.numpy())[0] == pytest.approx(forward().detach().numpy(), abs=1e-4)
