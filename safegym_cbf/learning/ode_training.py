"""The paper's KNODE loss and training recipe, through torch and torchdiffeq."""

from collections.abc import Callable

import numpy as np
import torch
from torchdiffeq import odeint

from safegym_cbf.learning.fast_training import input_scaling
from safegym_cbf.learning.network import Network
from safegym_cbf.learning.queue import Transitions
from safegym_cbf.model.systems import ControlAffine

# Jiahao, Chee and Hsieh, whom the paper follows.
DEFAULT_L2 = 5e-8
_EPOCHS = 80
_LEARNING_RATE = 0.01

Field = Callable[[torch.Tensor], torch.Tensor]


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float64, device="cpu")


def _as_field(network: Network) -> Field:
    first, bias, second, offset = map(_tensor, vars(network).values())
    return lambda x: torch.tanh(x @ first.T + bias) @ second.T + offset


def _prediction_error(system: ControlAffine, residual: Field, data: Transitions) -> torch.Tensor:
    """x̂ − x at the end of each step. Time is scaled to [0, 1], so steps may differ in length."""
    nominal, actions, dt = system.rate_function("torch"), _tensor(data.action), _tensor(data.dt)

    def field(_: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        zero = torch.zeros_like(dt)
        rate = torch.stack([row + zero for row in nominal(*x.T, *actions.T)], dim=1)
        return dt[:, None] * (rate + residual(x))

    predicted = odeint(field, _tensor(data.start), _tensor(np.array([0.0, 1.0])), method="rk4")
    return predicted[-1] - _tensor(data.end)


def prediction_error(system: ControlAffine, network: Network, data: Transitions) -> np.ndarray:
    """The hybrid model's error x̂ − x at the end of each step, integrated by RK4."""
    with torch.no_grad():
        return _prediction_error(system, _as_field(network), data).numpy()


@torch.inference_mode(False)
@torch.enable_grad()
def fit_network(
    system: ControlAffine,
    data: Transitions,
    older: Network,
    width: int,
    l2: float,
    rng: np.random.Generator,
) -> Network:
    """Train a new network, on top of the fixed `older`, to minimise mean ‖x̂ − x‖² + l2 ‖θ‖²."""
    n = system.n_states
    center, spread = input_scaling(data.midpoint)
    parameters = [
        _tensor(rng.uniform(-1, 1, shape) / np.sqrt(fan_in)).requires_grad_()
        for fan_in, fan_out in ((n, width), (width, width), (width, n))
        for shape in ((fan_in, fan_out), (fan_out,))
    ]
    w1, b1, w2, b2, w3, b3 = parameters
    fixed, shift, scale = _as_field(older), _tensor(center), _tensor(spread)

    def residual(x: torch.Tensor) -> torch.Tensor:
        return fixed(x) + (torch.tanh((x - shift) / scale @ w1 + b1) @ w2 + b2) @ w3 + b3

    optimizer = torch.optim.Adam(parameters, lr=_LEARNING_RATE)
    for _ in range(_EPOCHS):
        optimizer.zero_grad()
        loss = _prediction_error(system, residual, data).square().sum(dim=1).mean()
        (loss + l2 * sum(parameter.square().sum() for parameter in parameters)).backward()
        optimizer.step()
    first, bias, second, middle, third, offset = (p.detach().numpy() for p in parameters)
    hidden = first.T / spread
    return Network(hidden, bias - hidden @ center, (second @ third).T, middle @ third + offset)
