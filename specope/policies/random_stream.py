"""A private stream of the global random generators, for code that is not ours."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from numpy.random import mtrand

# ruff: noqa: NPY002  (the legacy global generator is the very thing being managed)

_State = tuple[Any, Any, list[torch.Tensor]]
# The generators belong to the process, so only one thread at a time may borrow them.
_LOCK = threading.RLock()


def _torch_generators() -> list[torch.Generator]:
    return [torch.default_generator, *torch.cuda.default_generators]


def _get_state() -> _State:
    # NumPy's generator is swapped whole, which is far quicker than copying its state.
    tensors = [generator.get_state() for generator in _torch_generators()]
    return random.getstate(), mtrand.get_bit_generator(), tensors


def _set_state(state: _State) -> None:
    random.setstate(state[0])
    mtrand.set_bit_generator(state[1])
    for generator, tensor in zip(_torch_generators(), state[2], strict=False):
        generator.set_state(tensor)


class RandomStream:
    """Seeds `random`, `numpy.random` and torch inside `active()` and nowhere else.

    Each block carries on from where the last one stopped.
    """

    def __init__(self, seed: int) -> None:
        # Hashed, so that the draws differ from those of any generator given the same seed.
        self._seeds: list[int] = np.random.SeedSequence(seed).generate_state(3).tolist()
        self._state: _State | None = None

    @contextmanager
    def active(self, *, exclusive: bool = True) -> Iterator[None]:
        """Unless `exclusive`, the block may wait for threads that use streams of their own."""
        with _LOCK if exclusive else nullcontext():
            yield from self._borrow()

    def _borrow(self) -> Iterator[None]:
        outside = _get_state()
        numpy_outside: Any = np.random.get_state(legacy=False)
        try:
            if self._state is None:
                random.seed(self._seeds[0])
                mtrand.set_bit_generator(np.random.MT19937(self._seeds[1]))
                for generator in _torch_generators():
                    generator.manual_seed(self._seeds[2])
            else:
                _set_state(self._state)
            yield
        finally:
            self._state = _get_state()
            _set_state(outside)
            # A swap discards the spare normal draw that NumPy keeps beside its generator.
            if numpy_outside["has_gauss"]:
                np.random.set_state(numpy_outside)
