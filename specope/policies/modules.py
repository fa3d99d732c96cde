"""Torch modules as policies."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from specope.policies.batches import map_leaves


@contextmanager
def evaluating(*roots: torch.nn.Module) -> Iterator[None]:
    """Eval mode and no gradients; afterwards each submodule is back in the mode that it had."""
    modes = [(module, module.training) for root in roots for module in root.modules()]
    try:
        if any(training for _, training in modes):
            for root in roots:
                root.eval()
        with torch.no_grad():
            yield
    finally:
        # Parents come first, so a child's own mode overrides the one that its parent hands down.
        for module, training in modes:
            if module.training != training:
                module.train(training)


def _placement(module: torch.nn.Module) -> tuple[torch.dtype | None, torch.device | None]:
    """The float type and the device of the module's first tensors."""
    plain = (v for part in module.modules() for v in vars(part).values() if torch.is_tensor(v))
    device = None
    for tensor in chain(module.parameters(), module.buffers(), plain):
        if tensor.is_floating_point():
            return tensor.dtype, tensor.device
        device = device or tensor.device
    return None, device


def _to_tensor(
    leaf: NDArray[Any], dtype: torch.dtype | None, device: torch.device | None
) -> torch.Tensor:
    leaf = np.asarray(leaf)
    kind = leaf.dtype.kind
    # State ids become int64, which embeddings take; as an index, uint8 would act as a mask.
    is_id = kind in "iu" and leaf.shape[1:] in ((), (1,))
    if is_id or (kind == "u" and leaf.itemsize > 1):
        leaf = leaf.astype(np.int64)
    native = np.require(leaf, leaf.dtype.newbyteorder("="), ["C", "W"])
    return torch.from_numpy(native).to(device=device, dtype=dtype if kind == "f" else None)


class TorchPolicy:
    """Calls a torch module on NumPy observations, in eval mode and without gradients.

    A module passed as a policy is wrapped in this automatically. Floats arrive in the module's
    dtype, integers stay integers, and all are on the module's device.

    Args:
        module: The network.
        forward: A function of the tensors to call in place of the module, such as another of
            its methods, or `lambda x: Categorical(logits=agent.actor(x))`.
    """

    def __init__(
        self, module: torch.nn.Module, forward: Callable[[Any], Any] | None = None
    ) -> None:
        self.module = module
        self._forward = module if forward is None else forward

    @property
    def forward(self) -> Callable[..., Any]:
        """The function whose arguments the policy takes."""
        return self.module.forward if self._forward is self.module else self._forward

    def __call__(self, observations: Any, **further: Any) -> Any:
        dtype, device = _placement(self.module)
        tensors, further = map_leaves(
            lambda leaf: _to_tensor(leaf, dtype, device), (observations, further)
        )
        with evaluating(self.module):
            return self._forward(tensors, **further)
