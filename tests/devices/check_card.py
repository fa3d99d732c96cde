"""The simulated device refuses what a GPU refuses, and allows what it allows."""

import copy

import numpy as np
import pytest
import torch
from devices.card import CARD, products
from torch import nn

MIXED = {
    "sum": lambda x: x + torch.ones(3),
    "one number with an axis": lambda x: x * torch.ones(1),
    "product": lambda x: x @ torch.eye(3),
    "solve": lambda x: torch.linalg.solve(torch.eye(3), x),
    "cat": lambda x: torch.cat([x, torch.ones(1, 3)]),
    "stack of scalars": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "into a CPU scalar": lambda x: torch.tensor(1.0).add_(x.sum()),
    "where": lambda x: torch.where(torch.ones(3, dtype=torch.bool), x, x),
    "index_select": lambda x: x.index_select(0, torch.tensor([0])),
    "index into the CPU": lambda x: torch.ones(3)[x[0] > 1],
    "put by index": lambda x: x.__setitem__([0, 1], torch.ones(2, 3)),
    "layer": lambda x: nn.Linear(3, 1)(x),
    "convolution": lambda x: nn.Conv2d(1, 1, 2)(x[None, None]),
}
ALLOWED = {
    "CPU scalar": lambda x: (1 - x) * torch.tensor(2.0) % 5,
    "CPU index": lambda x: x[torch.tensor([2, 0])],
    "CPU mask": lambda x: x.index_put((torch.eye(3) > 0,), torch.tensor(7.0)),
    "copy": lambda x: x.copy_(torch.eye(3)),
    "write through a view": lambda x: (x.T[1].zero_(), x)[1],
    "deep copy": lambda x: (copy.deepcopy(x).zero_(), x)[1],
}


def square(device):
    return torch.arange(9.0, device=device).view(3, 3)


@pytest.mark.parametrize("name", MIXED)
def test_a_stray_cpu_tensor_is_caught(name):
    MIXED[name](square("cpu"))
    with pytest.raises(RuntimeError, match="same device"):
        MIXED[name](square(CARD))


@pytest.mark.parametrize("name", ALLOWED)
def test_what_cuda_allows_gives_the_same_numbers(name):
    found = ALLOWED[name](square(CARD))
    assert found.device == CARD
    assert found.tolist() == ALLOWED[name](square("cpu")).tolist()


@pytest.mark.parametrize("convert", [torch.Tensor.numpy, np.asarray])
def test_numpy_cannot_read_the_card(convert):
    with pytest.raises(TypeError, match="to host memory"):
        convert(square(CARD))


def test_a_cpu_generator_cannot_fill_the_card():
    with pytest.raises(RuntimeError, match="generator"):
        square(CARD).uniform_(generator=torch.Generator())
    with pytest.raises(RuntimeError, match="generator"):
        torch.randperm(3, generator=torch.Generator(), device=CARD)


def test_products_are_counted_where_they_run():
    with products() as work:
        square(CARD) @ square(CARD)
        square("cpu") @ torch.ones(3)
    assert work == {"card": 18, "cpu": 12}
