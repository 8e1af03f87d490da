"""Solving Hermitian linear systems without a graph, and giving the solutions their gradient afterwards."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import real_inner

Linear = Callable[[Tensor], Tensor]
_TINY = 1e-12  # Once they have converged, conjugate gradients would divide 0 by 0.


def conjugate_gradients(operator: Linear, right: Tensor, preconditioner: Tensor, steps: int) -> Tensor:
    """The x of operator(x) = right, for `[batch, rows, columns]`. The preconditioner is a diagonal."""
    solution, residual = torch.zeros_like(right), right
    direction = preconditioner * residual
    size = real_inner(residual, direction)
    for _ in range(steps):
        image = operator(direction)
        length = (size / (real_inner(direction, image) + _TINY))[:, None, None].to(right.dtype)
        solution, residual = solution.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        scaled = preconditioner * residual
        earlier, size = size, real_inner(residual, scaled)
        direction = scaled.addcmul((size / (earlier + _TINY))[:, None, None].to(right.dtype), direction)
    return solution


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, defect: Tensor, solve: Linear) -> Tensor:
        context.solve = solve
        return torch.zeros_like(defect)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return context.solve(gradient), None


def implicit_gradient(defect: Tensor, solve: Linear) -> Tensor:
    """Zeros to add to the solution x of A x = b. They give it the gradient of A^-1 (db - dA x).

    `defect` is b - A x, with a graph to A and b but none to x. The backward pass is one more call of `solve`.
    """
    return _Implicit.apply(defect, solve)
