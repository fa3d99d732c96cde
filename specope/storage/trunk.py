"""The weights of Q's network as named arrays, with those of a user's encoder."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.data.errors import DataError
from specope.data.tree import leaves
from specope.learn.networks import ResidualLayers, ResidualNetwork
from specope.ope.bellman import ReturnLayers, StateEncoder, Trunk
from specope.ope.inputs import ActionCoder, StateCoder, is_image
from specope.storage.envelope import Arrays, nested, within

_PROBE_ROWS = 4
# Of the features' largest size: above the rounding of another device, below a change of design.
_PROBE_TOLERANCE = 2e-3


def pack_trunk(trunk: Trunk) -> Arrays:
    arrays = {name: to_array(tensor) for name, tensor in _tensors(trunk)}
    if trunk.encoder.custom is not None:
        arrays |= pack_encoder(trunk.encoder, next(trunk.hidden.parameters()).device)
    return arrays


def pack_encoder(encoder: StateEncoder, device: torch.device) -> Arrays:
    """The weights of the user's own, and the test that recognises it."""
    assert encoder.custom is not None
    weights = {name: to_array(value) for name, value in _state(encoder.custom).items()}
    return nested("encoder", weights) | nested("probe", _probe(encoder, device))


def unpack_encoder(arrays: Arrays, states: StateCoder, custom: nn.Module) -> StateEncoder:
    """A copy of `custom`, with the saved weights."""
    _require(arrays["probe/inputs"].shape == (_PROBE_ROWS, states.width))
    with untouched():
        try:
            encoder = StateEncoder(states, custom)
        except Exception as error:
            raise _failing(error) from error
        _restore_encoder(encoder, arrays)
    return encoder


def unpack_trunk(
    arrays: Arrays, states: StateCoder, actions: ActionCoder, encoder: nn.Module | None, width: int
) -> Trunk:
    """`width` is the number of features that the saved readout takes."""
    n_fits, hidden = _sizes(arrays, states, actions, custom_encoder=encoder is not None)
    first_stage = _first_stage(arrays)
    with untouched():
        try:
            trunk = Trunk(
                states,
                actions,
                hidden=hidden,
                n_fits=n_fits,
                encoder=encoder,
                generator=torch.Generator(),
                atoms=torch.zeros(arrays["atoms"].size) if "atoms" in arrays else None,
                first_stage=first_stage,
            ).eval()
        except Exception as error:
            if encoder is None:
                raise
            raise _failing(error) from error
        if encoder is not None:
            _restore_encoder(trunk.encoder, arrays)
        for name, tensor in _tensors(trunk):
            _require(arrays[name].shape == tensor.shape)
            tensor.copy_(torch.tensor(arrays[name]))
    # The file decides whether the inputs are features too, whatever a new fit would choose.
    trunk.width, trunk.n_linear = width, width - trunk.hidden.width
    _require(trunk.n_linear in (0, trunk.encoder.width + actions.width))
    return trunk


@contextmanager
def untouched() -> Iterator[None]:
    """Layers draw their first weights from torch's global stream, which belongs to the user."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        yield


def _tensors(trunk: Trunk) -> Iterator[tuple[str, Tensor]]:
    """The trunk's own tensors, under their stored names."""
    hidden, layers = trunk.hidden, dict[str, Any]()
    if isinstance(hidden, ReturnLayers):
        yield "atoms", hidden.atoms
        in_order = [*_residual_layers(hidden), hidden.head]
        if (stage := hidden.first_stage) is not None:
            stage_layers = [*_residual_layers(stage), stage.head, stage.linear]
            layers |= {f"first_stage/{i}": layer for i, layer in enumerate(stage_layers)}
    else:
        in_order = list(hidden.layers)
    layers |= {f"hidden/{i}": layer for i, layer in enumerate(in_order)}
    image: Any
    for i, image in enumerate(trunk.encoder.images):
        yield f"images/{i}/centre", image.centre
        yield f"images/{i}/spread", image.std
        weighted = (layer for layer in image.layers if isinstance(layer, nn.Conv2d | nn.Linear))
        layers |= {f"images/{i}/{j}": layer for j, layer in enumerate(weighted)}
    for name, layer in layers.items():
        yield f"{name}/weight", layer.weight
        yield f"{name}/bias", layer.bias


def _residual_layers(network: ResidualLayers) -> list[nn.Module]:
    pairs = zip(network.inner, network.outer, strict=True)
    return [network.first, *itertools.chain.from_iterable(pairs)]


def _shapes(arrays: Arrays, folder: str) -> list[tuple[int, ...]]:
    names = (f"{folder}/{i}/weight" for i in itertools.count())
    return [arrays[name].shape for name in itertools.takewhile(arrays.__contains__, names)]


def _first_stage(arrays: Arrays) -> ResidualNetwork | None:
    """An untrained one of the stored sizes, once those are backed by stored numbers."""
    if not (shapes := _shapes(arrays, "first_stage")):
        return None
    (_, n_in, width), n_out, blocks = shapes[0], shapes[-1][2], (len(shapes) - 3) // 2
    sizes = [(n_in, width), *[(width, width)] * 2 * blocks, (width, n_out), (n_in, n_out)]
    _require(shapes == [(1, *pair) for pair in sizes] and min(n_in, width, n_out) > 0)
    _require("atoms" in arrays and arrays["hidden/0/weight"].shape[1] == n_in + n_out)
    return ResidualNetwork(n_in, n_out, width, blocks, 1, torch.Generator())


def _sizes(
    arrays: Arrays, states: StateCoder, actions: ActionCoder, *, custom_encoder: bool
) -> tuple[int, list[int]]:
    """The number of fits and the hidden widths, once every size is backed by stored numbers."""
    shapes = _shapes(arrays, "hidden")
    n_fits, n_in, _ = shapes[0]
    hidden = [shape[2] for shape in shapes]
    _require(shapes == [(n_fits, *pair) for pair in itertools.pairwise([n_in, *hidden])])
    _require(min(n_fits, *hidden) > 0 and n_in >= states.n_plain + actions.width)
    if "atoms" in arrays:
        # A first layer, two layers for each residual block, and the odds of the atoms.
        *inner, odds = hidden
        _require(len(set(inner)) == 1 and odds == actions.n_blocks * arrays["atoms"].size)
        hidden = inner[1::2]
        _require(len(inner) == 2 * len(hidden) + 1 > 1)
    raw = [math.prod(leaf.shape[1:]) for leaf in states.raw_leaves]
    columns = sum(math.prod(leaf.shape[1:]) for leaf in leaves(states.template))
    _require(columns == sum(raw) + states.source.size)
    if custom_encoder:
        _require(arrays["probe/inputs"].shape == (_PROBE_ROWS, states.width))
    else:
        _require(raw == [arrays[f"images/{i}/centre"].size for i in range(len(raw))])
    return n_fits, hidden


def _require(holds: bool) -> None:
    if not holds:
        raise DataError("The file is damaged: the sizes of its arrays do not fit together.")


def _other_encoder(reason: str) -> DataError:
    return DataError(
        f"`encoder` is not the one that was fitted: {reason}. Pass a module built in the same way, "
        "or leave it out to load everything but `q`."
    )


def _failing(error: Exception) -> DataError:
    return _other_encoder(f"it fails on these observations ({error.__cause__ or error})")


def _state(module: nn.Module) -> dict[str, Tensor]:
    """A module's parameters and buffers, as real views of its own memory."""
    tensors = itertools.chain(module.named_parameters(), module.named_buffers())
    return {
        name: torch.view_as_real(tensor.detach()) if tensor.is_complex() else tensor.detach()
        for name, tensor in tensors
    }


def _features(encoder: StateEncoder, inputs: Array, device: torch.device | None = None) -> Array:
    return to_array(encoder(torch.tensor(inputs, device=device)))


def _probe(encoder: StateEncoder, device: torch.device) -> Arrays:
    """Made-up states and their features, by which loading recognises the user's encoder.

    Weights alone cannot tell ReLU from tanh, and the wrong one would give wrong Q-values silently.
    """
    rng, columns = np.random.default_rng(0), []
    for leaf in encoder.coder.raw_leaves:
        draws = rng.random((_PROBE_ROWS, math.prod(leaf.shape[1:])), np.float32)
        if leaf.dtype.kind == "f":
            columns.append(2 * draws - 1)
        else:
            # Integers may index an embedding, where only the smallest are sure to be valid.
            columns.append(np.rint(draws * (255 if is_image(leaf) else 1)))
    inputs = np.hstack(columns)
    with untouched():
        try:
            features = _features(encoder, inputs, device)
        except Exception:  # Every encoder has passed a batch of zeros before its fit.
            inputs = np.zeros_like(inputs)
            features = _features(encoder, inputs, device)
        is_random = not _agree(features, _features(encoder, inputs, device))
    return {"inputs": inputs} if is_random else {"inputs": inputs, "features": features}


def _agree(saved: Array, found: Array) -> bool:
    margin = _PROBE_TOLERANCE * np.abs(saved[np.isfinite(saved)]).max(initial=0)
    return saved.shape == found.shape and np.allclose(found, saved, 0, margin, equal_nan=True)


def _restore_encoder(encoder: StateEncoder, arrays: Arrays) -> None:
    assert encoder.custom is not None
    saved, tensors = within("encoder", arrays), _state(encoder.custom)
    for name in sorted(saved.keys() | tensors.keys()):
        was, now = (
            tuple(side[name].shape) if name in side else "absent" for side in (saved, tensors)
        )
        if was != now:
            raise _other_encoder(f"{name!r} is {now} in it, and {was} in the file")
        tensors[name].copy_(torch.tensor(saved[name]))
    if "probe/features" in arrays:
        try:
            same = _agree(arrays["probe/features"], _features(encoder, arrays["probe/inputs"]))
        except Exception as error:
            raise _failing(error) from error
        if not same:
            raise _other_encoder("with the saved weights, it computes other features")
