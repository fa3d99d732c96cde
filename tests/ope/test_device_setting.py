import pytest
import torch

from specope.ope.settings import Settings


def test_a_device_without_double_precision_is_refused_at_the_door(monkeypatch):
    def empty(*_, dtype=None, device=None):
        """As torch behaves on Apple's machines."""
        if device == "mps" and dtype == torch.float64:
            raise TypeError("the MPS framework doesn't support float64")

    monkeypatch.setattr(torch, "empty", empty)
    with pytest.raises(ValueError, match=r"`device` is 'mps'.*float64.*\"cpu\""):
        Settings(device="mps")
