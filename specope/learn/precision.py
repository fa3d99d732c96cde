"""Quicker matrix products for training, whose batches are far noisier than any rounding."""

from functools import cache
from typing import Any

import torch
from torch import Tensor


def rough_products(like: Tensor, wanted: bool = True) -> torch.autocast:
    """A context in which products are in bfloat16, if the processor of `like` has it built in.

    They are then about four times as fast. On any other processor they would be far slower.
    """
    return torch.autocast("cpu", torch.bfloat16, enabled=wanted and like.is_cpu and has_bfloat16())


@cache
def has_bfloat16() -> bool:
    capabilities: Any = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get("avx512_bf16")) and torch.backends.mkldnn.is_available()
