"""Optimisers for small networks."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adam import adam


class Adam:
    """torch's fused Adam kernel, with the learning rate given at each step.

    `torch.optim.Adam` imports the compiler stack when it is built, which takes as long as a
    small fit does. The functional form runs the same kernel without it.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._parameters = [p for p in parameters if p.requires_grad]
        self._means = [torch.zeros_like(p) for p in self._parameters]
        self._squares = [torch.zeros_like(p) for p in self._parameters]
        self._steps = [p.new_zeros((), dtype=torch.float32) for p in self._parameters]

    def step(self, loss: Tensor, rate: float) -> None:
        """Move the parameters one step down `loss`, a scalar."""
        gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        with torch.no_grad():
            self._move(self._parameters, list(gradients), rate)

    def _move(self, moved: list[Tensor], gradients: list[Tensor], rate: float) -> None:
        adam(
            moved,
            # The fused kernel walks raw memory, so a gradient needs its parameter's layout.
            [
                g if g.stride() == p.stride() else torch.empty_like(p).copy_(g)
                for g, p in zip(gradients, moved, strict=True)
            ],
            self._means,
            self._squares,
            [],
            self._steps,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.99,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )


class Soap(Adam):
    """Adam in the eigenbases of each weight matrix's gradients (Vyas et al., 2024).

    On a regression with little noise it needs several times fewer steps than Adam. A parameter
    [fits, p, q] with p and q above 1 counts as a stack of matrices, and any other gets plain Adam.
    """

    # The bases turn slowly, so they and the products behind them are renewed only so often.
    _SAMPLE_EVERY, _TURN_EVERY = 4, 40

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters)
        self._count = 0
        self._places = [i for i, p in enumerate(self._parameters) if _is_matrix(p)]
        self._products = {i: self._squares_for(i, 0.0) for i in self._places}
        self._bases = {i: self._squares_for(i, 1.0) for i in self._places}

    def _squares_for(self, place: int, diagonal: float) -> list[Tensor]:
        parameter = self._parameters[place]
        fits, *sides = parameter.shape
        return [torch.diag_embed(parameter.new_full((fits, side), diagonal)) for side in sides]

    def _move(self, moved: list[Tensor], gradients: list[Tensor], rate: float) -> None:
        moved, count = list(moved), self._count
        self._count += 1
        for i in self._places:
            if count % self._SAMPLE_EVERY == 0:
                rows, columns = self._products[i]
                rows.baddbmm_(gradients[i], gradients[i].mT, beta=0.95)
                columns.baddbmm_(gradients[i].mT, gradients[i], beta=0.95)
            if count % self._TURN_EVERY == 0 or count in (4, 12, 24):
                self._turn(i)
            left, right = self._bases[i]
            gradients[i] = left.mT @ gradients[i] @ right
            moved[i] = torch.zeros_like(gradients[i])
        super()._move(moved, gradients, rate)
        for i in self._places:
            left, right = self._bases[i]
            self._parameters[i].baddbmm_(left @ moved[i], right.mT)

    def _turn(self, place: int) -> None:
        """Take new bases, and carry Adam's means over to them."""
        scaled = (p / (p.amax((1, 2), keepdim=True) + 1e-30) for p in self._products[place])
        # The shift changes no eigenvector, and spares the solver a singular matrix.
        shifted = (p.nan_to_num() + 1e-6 * torch.eye(p.shape[1]).to(p) for p in scaled)
        bases = [torch.linalg.eigh(p)[1] for p in shifted]
        left, right = (new.mT @ old for new, old in zip(bases, self._bases[place], strict=True))
        self._means[place] = left @ self._means[place] @ right.mT
        self._squares[place] = left.square() @ self._squares[place] @ right.square().mT
        self._bases[place] = bases


def _is_matrix(parameter: Tensor) -> bool:
    return parameter.ndim == 3 and min(parameter.shape[1:]) > 1
