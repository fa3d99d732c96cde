"""The weights of a simulator's networks, from which it can be built again without training.

It is built by the same steps, and so with the same random draws, as the first time. But a network
whose weights were kept is frozen, and training passes over a frozen network.
"""

from collections.abc import Mapping

from torch import Tensor, nn

State = dict[str, Tensor]


class Weights:
    """`kept` is what `states` gave for the same log, seed and budget."""

    def __init__(self, kept: Mapping[str, State] | None = None) -> None:
        self._kept = dict(kept or {})
        self._networks: dict[str, nn.Module] = {}

    def track(self, name: str, network: nn.Module) -> None:
        """Call it on a network that is built and has yet to be trained."""
        self._networks[name] = network
        if restore(network, self._kept.pop(name, {})):
            network.requires_grad_(False)

    def states(self) -> dict[str, State]:
        return {name: network.state_dict() for name, network in self._networks.items()}


def restore(network: nn.Module, state: State) -> bool:
    """Give the network that state, if it is one of its shape."""
    fits = _shapes(network.state_dict()) == _shapes(state)
    if fits:
        network.load_state_dict(state)
    return fits


def is_frozen(network: nn.Module) -> bool:
    return not any(parameter.requires_grad for parameter in network.parameters())


def _shapes(state: Mapping[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(tensor.shape) for name, tensor in state.items()}
