"""Adam for small networks."""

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
            adam(
                self._parameters,
                # The fused kernel walks raw memory, so a gradient needs its parameter's layout.
                [
                    g if g.stride() == p.stride() else torch.empty_like(p).copy_(g)
                    for g, p in zip(gradients, self._parameters, strict=True)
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
