"""Seeds torch for a block of work, and leaves its global state as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def isolated(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed what draws from torch's global generator (a user's encoder may), and restore it.

    Gradients are off inside, whatever mode the caller is in: training switches them on itself.
    """
    device = torch.device(device)
    cards = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=cards), torch.inference_mode(False), torch.no_grad():
        torch.default_generator.manual_seed(seed)
        for card in cards:
            with torch.cuda.device(card):
                torch.cuda.manual_seed(seed)
        yield
