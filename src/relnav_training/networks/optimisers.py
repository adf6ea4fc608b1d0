"""The optimisers and learning-rate schedules: ours, and the paper's."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import nn

_OUTPUT_LAYERS = ("head", "maps", "judge.2")
"""Muon suits only hidden layers, so these are left to AdamW."""


class _Muon(torch.optim.Optimizer):
    """Momentum made orthogonal by Newton-Schulz steps (Jordan et al.).

    torch's own takes no convolution kernels, and works in bfloat16 even where that is emulated.
    """

    def __init__(self, weights: list[nn.Parameter], lr: float, dtype: torch.dtype) -> None:
        super().__init__(weights, {"lr": lr})
        self._dtype = dtype

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        rate = self.param_groups[0]["lr"]
        for weight in self.param_groups[0]["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 0.08)
            x = weight.grad.lerp(momentum, 0.92).reshape(len(weight), -1)
            x = (x / (x.norm() + 1e-12)).to(self._dtype)
            for _ in range(4):
                gram = x @ x.T
                x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
            weight.mul_(1 - 0.03 * rate).add_(x.reshape(weight.shape), alpha=-rate)


@dataclass(frozen=True)
class Annealed:
    """Muon on the hidden kernels and AdamW on the rest. The rate warms up, holds, and falls to nothing."""

    def optimisers(self, network: nn.Module, dtype: torch.dtype) -> Sequence[torch.optim.Optimizer]:
        weights = {name: weight for name, weight in network.named_parameters() if weight.requires_grad}
        hidden = [name for name, weight in weights.items() if weight.ndim > 1 and not name.startswith(_OUTPUT_LAYERS)]
        return (
            _Muon([weights.pop(name) for name in hidden], 0.015, dtype),
            torch.optim.AdamW(weights.values(), 5e-3, weight_decay=0, fused=True),
        )

    def share(self, step: int, done: float) -> float:
        return min((step + 1) / 30, 1.0, (1 - done) / 0.7 + 0.005)


@dataclass(frozen=True)
class Steady:
    """AdamW at one rate."""

    rate: float

    def optimisers(self, network: nn.Module, dtype: torch.dtype) -> Sequence[torch.optim.Optimizer]:
        return (torch.optim.AdamW(network.parameters(), self.rate, fused=True),)

    def share(self, step: int, done: float) -> float:
        return 1.0
