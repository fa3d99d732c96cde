"""What gives frames or wide vectors their state, as JSON and named arrays."""

import itertools
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn

from specope.data.chunking import to_array
from specope.ope.bellman import LACKS_ENCODER
from specope.ope.inputs import StateCoder
from specope.ope.representation import Components, Keypoints, Reducer, StateFilter, StateNetwork
from specope.storage.coder import pack_coder, unpack_coder
from specope.storage.envelope import Arrays, nested, within
from specope.storage.trunk import pack_encoder, unpack_encoder, untouched

Module = TypeVar("Module", bound=nn.Module)


class _WaitingReducer(Reducer):
    """One that was loaded without its user's encoder. It keeps what it takes to save it again."""

    def __init__(self, coder: StateCoder, record: dict[str, Any], arrays: Arrays) -> None:
        super().__init__(coder, None, None)
        self.packed = record, arrays

    def loaded(self) -> NoReturn:
        raise ValueError(LACKS_ENCODER)


class _SoftmaxKeypoints(Keypoints):
    """Those of version 8, which have no thresholds."""

    def __init__(self, centre: Tensor, std: Tensor) -> None:
        super().__init__(centre, std)
        del self.thresholds

    def located(self, responses: Tensor, favour: Tensor) -> Tensor:
        return (responses + favour).softmax(2) @ self.moments


def pack_reducer(reducer: Reducer) -> tuple[dict[str, Any], Arrays]:
    if isinstance(reducer, _WaitingReducer):
        return reducer.packed
    record, arrays = pack_coder(reducer.coder)
    record["own_encoder"] = reducer.encoder is not None
    if reducer.encoder is not None:
        arrays |= pack_encoder(reducer.encoder, torch.device("cpu"))
    if (network := reducer.network) is not None:
        record |= {
            "exact": network.exact,
            "size": network.size,
            "is_too_small": network.is_too_small,
            "by_heart": network.by_heart,
        }
        arrays |= nested("network", _weights(network))
    if reducer.filter is not None:
        arrays |= nested("filter", _weights(reducer.filter))
    return record, arrays


def unpack_reducer(record: dict[str, Any], arrays: Arrays, encoder: nn.Module | None) -> Reducer:
    coder, frozen, network = unpack_coder(record, arrays), None, None
    if record["own_encoder"]:
        if encoder is None:
            return _WaitingReducer(coder, record, arrays)
        frozen = unpack_encoder(arrays, coder, encoder)
    with untouched():
        if weights := within("network", arrays):
            network = _network(weights, int(record["exact"]))
            network.size, network.is_too_small = int(record["size"]), bool(record["is_too_small"])
            network.by_heart = float(record["by_heart"])
        reducer = Reducer(coder, frozen, network)
        if weights := within("filter", arrays):
            size, inputs = weights["gain"].shape[1], weights["move.hidden.layers.0.weight"].shape[1]
            reducer.filter = _filled(
                StateFilter(
                    size, network.exact if network else 0, inputs - size, torch.Generator()
                ),
                weights,
            )
    return reducer


def _weights(module: nn.Module) -> Arrays:
    """They were trained in float32, so that loses nothing."""
    return {name: to_array(tensor.float()) for name, tensor in module.state_dict().items()}


def _network(weights: Arrays, exact: int) -> StateNetwork:
    readers: list[Keypoints | Components] = []
    for number in itertools.count():
        prefix = f"parts.{number}."
        own = {
            n.removeprefix(prefix): torch.tensor(a)
            for n, a in weights.items()
            if n.startswith(prefix)
        }
        if not own:
            break
        keypoints = Keypoints if "thresholds" in own else _SoftmaxKeypoints
        readers.append(Components(**own) if "axes" in own else keypoints(own["centre"], own["std"]))
    outputs = len(weights["norm.running_mean"])
    return _filled(StateNetwork(readers, exact, outputs, torch.Generator()), weights)


def _filled(module: Module, weights: Arrays) -> Module:
    module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return module.requires_grad_(False)
