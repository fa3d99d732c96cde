"""Optimisers for small networks."""

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adam import adam

from specope.learn.precision import rough_products


class Adam:
    """torch's fused Adam kernel, with the learning rate given at each step.

    `torch.optim.Adam` imports the compiler stack when it is built, which takes as long as a
    small fit does. The functional form runs the same kernel without it.
    """

    def __init__(self, parameters: Iterable[Tensor], momentum: float = 0.9) -> None:
        self._momentum = momentum
        self._parameters = [p for p in parameters if p.requires_grad]
        self._start(self._parameters)

    def _start(self, moved: list[Tensor]) -> None:
        self._means = [torch.zeros_like(p) for p in moved]
        self._squares = [torch.zeros_like(p) for p in moved]
        self._steps = [p.new_zeros((), dtype=torch.float32) for p in moved]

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
            beta1=self._momentum,
            beta2=0.99,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )


class SparseAdam(Adam):
    """Adam with a penalty that keeps the `sparse` parameters at 0 unless their gradients are large.

    Adam moves a weight by the rate times its gradient over that gradient's usual size. A weight is
    then drawn back by the rate times the `threshold`. Unlike the lasso's, that pull fades as the
    weight grows, so what is well founded is not shrunk (Zhang, 2010).
    """

    _LARGE = 0.25  # Such a weight is left alone, on inputs that are standardised.
    threshold: Tensor | float = 0.0

    def __init__(self, parameters: Iterable[Tensor], sparse: Iterable[Tensor]) -> None:
        super().__init__(parameters)
        self.sparse = list(sparse)

    def _move(self, moved: list[Tensor], gradients: list[Tensor], rate: float) -> None:
        super()._move(moved, gradients, rate)
        most = rate * self.threshold
        for weight in self.sparse:
            pull = (self._LARGE - weight.abs()).relu_().mul_(most / self._LARGE)
            weight -= weight.clamp(-pull, pull)


class Soap(Adam):
    """Adam in the eigenbases of each weight matrix's gradients (Vyas et al., 2024).

    On a regression with little noise it needs several times fewer steps than Adam. A parameter
    [fits, p, q] with p and q above 1 counts as a stack of matrices, and any other gets plain Adam.
    """

    # The bases turn ever more slowly, so they and the products behind them are seldom renewed.
    _SAMPLE_EVERY, _TURN_EVERY = 4, 120
    _EARLY_TURNS = (4, 12, 24, 40, 80, 160, 200, 300)
    _LARGE = 30_000  # Fewer weights gain less from bfloat16 than its conversions cost.

    def __init__(self, parameters: Iterable[Tensor], momentum: float = 0.9) -> None:
        super().__init__(parameters, momentum)
        # Parameters of one shape move as one stack, since each product has a fixed cost.
        alike = defaultdict(list)
        for place, parameter in enumerate(self._parameters):
            alike[parameter.shape].append(place)
        self._groups, self._count = list(alike.values()), 0
        stacks = self._stacked(self._parameters)
        self._start(stacks)
        self._places = [i for i, stack in enumerate(stacks) if _is_matrix(stack)]
        self._products = {i: _squares_for(stacks[i], 0.0) for i in self._places}
        self._bases = {i: _squares_for(stacks[i], 1.0) for i in self._places}

    def _stacked(self, each: list[Tensor]) -> list[Tensor]:
        return [torch.cat([torch.atleast_1d(each[i].detach()) for i in g]) for g in self._groups]

    def _move(self, moved: list[Tensor], gradients: list[Tensor], rate: float) -> None:
        gradients, count = self._stacked(gradients), self._count
        self._count += 1
        for i in self._places:
            if count % self._SAMPLE_EVERY == 0:
                rows, columns = self._products[i]
                rows.baddbmm_(gradients[i], gradients[i].mT, beta=0.95)
                columns.baddbmm_(gradients[i].mT, gradients[i], beta=0.95)
            if count % self._TURN_EVERY == 0 or count in self._EARLY_TURNS:
                self._turn(i)
            left, right = self._bases[i]
            gradients[i] = self._between(left.mT, gradients[i], right)
        changes = [torch.zeros_like(stack) for stack in gradients]
        super()._move(changes, gradients, rate)
        for i in self._places:
            left, right = self._bases[i]
            changes[i] = self._between(left, changes[i], right.mT)
        for group, change in zip(self._groups, changes, strict=True):
            for place, piece in zip(group, change.chunk(len(group)), strict=True):
                moved[place].add_(piece.view_as(moved[place]))

    def _between(self, left: Tensor, stack: Tensor, right: Tensor) -> Tensor:
        with rough_products(stack, stack.numel() > self._LARGE):
            return (left @ stack @ right).to(stack.dtype)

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


def _squares_for(stack: Tensor, diagonal: float) -> list[Tensor]:
    count, *sides = stack.shape
    return [torch.diag_embed(stack.new_full((count, side), diagonal)) for side in sides]
