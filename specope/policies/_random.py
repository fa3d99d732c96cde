"""A private stream of the global random generators, for code that is not ours."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

# ruff: noqa: NPY002  (the legacy global generator is the very thing being managed)

_State = tuple[Any, Any, list[torch.Tensor]]


def _torch_generators() -> list[torch.Generator]:
    return [torch.default_generator, *torch.cuda.default_generators]


def _get_state() -> _State:
    tensors = [generator.get_state() for generator in _torch_generators()]
    return random.getstate(), np.random.get_state(legacy=False), tensors


def _set_state(state: _State) -> None:
    random.setstate(state[0])
    np.random.set_state(state[1])
    for generator, tensor in zip(_torch_generators(), state[2], strict=False):
        generator.set_state(tensor)


class RandomStream:
    """Seeds `random`, `numpy.random` and torch inside `active()` and nowhere else.

    Each block carries on from where the last one stopped.
    """

    def __init__(self, seed: int) -> None:
        # Hashed, so that the draws differ from those of any generator given the same seed.
        self._seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        self._state: _State | None = None

    @contextmanager
    def active(self) -> Iterator[None]:
        outside = _get_state()
        try:
            if self._state is None:
                random.seed(self._seed)
                np.random.seed(self._seed ^ 1)
                for generator in _torch_generators():
                    generator.manual_seed(self._seed ^ 2)
            else:
                _set_state(self._state)
            yield
        finally:
            self._state = _get_state()
            _set_state(outside)
