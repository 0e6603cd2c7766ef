"""The Muon optimiser. Torch's always works in bfloat16, which many processors only emulate."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from tools.suppressor.precision import TRAINING_TYPE

_MOMENTUM = 0.95
# Keller Jordan's quintic Newton-Schulz iteration, which drives singular values to about 1.
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
# A wider matrix, the LSTM's, is orthogonalised in blocks of columns, which halves the cost.
_MAX_COLUMNS = 168
_ADAM_RMS = 0.2  # an update is scaled to the size of Adam's, so that one learning rate serves both


class Muon(torch.optim.Optimizer):
    def __init__(self, matrices: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(matrices, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
                blocks = matrix.grad.lerp(momentum, _MOMENTUM).split(_MAX_COLUMNS, 1)
                update = torch.cat([_orthogonalised(x) * max(x.shape) ** 0.5 for x in blocks], 1)
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                matrix.add_(update, alpha=-group["lr"] * _ADAM_RMS)


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = (matrix / (matrix.norm() + 1e-12)).to(TRAINING_TYPE)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=linear)
    return matrix.float()
