"""What several formats share: extras, nested names, images and numbered files."""

import io
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.data.errors import DataError, require
from specope.data.limits import Budget, check_depth
from specope.data.record import NAMING, TransitionRecord
from specope.data.spaces import space_from_json, space_to_json
from specope.data.tree import Tree
from specope.support.advice import Advice, Option

EXTRAS_VERSION = 3
UNKNOWN_STARTS = "The start states are not known"


def by_number(path: Path) -> list[Any]:
    """A sort key that puts `part-2` before `part-10`."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split("([0-9]+)", str(path)))]


def extras(dataset: TransitionRecord) -> dict[str, Any]:
    """What other people's formats have no place for, to be stored beside the arrays."""
    return {
        "version": EXTRAS_VERSION,
        "action_space": space_to_json(dataset.action_space),
        "notes": list(dataset.notes),
        "naming": dataset.naming(),
    }


def read_extras(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Dataset` that `extras` stored."""
    check_version(stored["version"], EXTRAS_VERSION)
    notes = tuple(map(str, stored["notes"]))
    naming = {key: stored.get("naming", {}).get(key) for key in NAMING}
    return {"action_space": space_from_json(stored["action_space"]), "notes": notes, **naming}


def check_version(found: Any, known: int) -> None:
    """Refuse what a later release wrote."""
    if int(found) > known:
        raise DataError(
            f"The file has format version {int(found)}, and this release reads up to {known}; "
            "upgrade specope."
        )


def flatten(tree: Tree, name: str) -> dict[str, Array]:
    """Leaves by path. A tuple's members are `_index_0`, `_index_1` ..., as in Minari."""
    if isinstance(tree, tuple):
        tree = {f"_index_{i}": part for i, part in enumerate(tree)}
    if not isinstance(tree, dict):
        return {name: tree}
    for key in tree:
        if not isinstance(key, str) or "/" in key or key in ("", "."):
            raise DataError(
                f"This format cannot store the key {key!r} of `{name}`. Use text without a "
                "slash, or `Dataset.save`."
            )
    parts = (flatten(part, f"{name}/{key}") for key, part in tree.items())
    return {path: leaf for part in parts for path, leaf in part.items()}


def by_path(batch: Any, prefix: str = "") -> dict[str, Any]:
    """The leaves of anything that nests as dicts do, such as a tensor dict."""
    check_depth(prefix.count("/"), prefix)
    found: dict[str, Any] = {}
    for key, value in batch.items():
        is_batch = hasattr(value, "items")
        found |= by_path(value, f"{prefix}{key}/") if is_batch else {f"{prefix}{key}": value}
    return found


def nest(flat: Mapping[str, Any], name: str) -> Tree:
    """The inverse of `flatten`: the tree at the path `name`."""
    if name in flat:
        return flat[name]
    check_depth(name.count("/"), name)
    groups: dict[str, dict[str, Any]] = {}
    for path in flat:
        if path.startswith(f"{name}/"):
            groups.setdefault(path[len(name) + 1 :].split("/")[0], {})[path] = flat[path]
    parts = {key: nest(group, f"{name}/{key}") for key, group in groups.items()}
    members = [f"_index_{i}" for i in range(len(parts))]
    return tuple(parts[key] for key in members) if parts and set(parts) == set(members) else parts


def left_out(name: str) -> str:
    """The note for a part of the observation that an estimator cannot use."""
    return f"`{name}` is not numbers of a fixed shape, so it was left out of the observations."


def decode_images(
    encoded: Any, shape: tuple[int, ...], dtype: Any, name: str, budget: Budget
) -> Array:
    """Stack PNG or JPEG frames. A dimension of `shape` that is -1 is taken from the first."""
    pillow = require("PIL.Image", f"Reading the images in `{name}`")
    dtype = np.dtype(dtype)
    frames = []
    for data in encoded:
        with pillow.open(io.BytesIO(bytes(data)), formats=["PNG", "JPEG"]) as image:
            found = (image.height, image.width, len(image.getbands()))
            shape = tuple(found[i] if size < 0 else size for i, size in enumerate(shape))
            if shape[:2] != found[:2]:
                raise DataError(f"`{name}` has an image of size {found[:2]}, not {shape[:2]}.")
            budget.spend(math.prod(shape) * dtype.itemsize, name)
            if dtype == np.uint8:
                mode = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}[math.prod(shape[2:])]
                frame = np.asarray(image.convert(mode))
            elif dtype == np.float32:  # TFDS spreads a float's bytes over four channels.
                frame = np.asarray(image).view("<f4")
            elif found[2] == 1:
                frame = np.asarray(image).astype(dtype)
            else:
                raise DataError(f"`{name}` holds 16-bit colour images, which cannot be decoded.")
        frames.append(frame.reshape(shape))
    return np.stack(frames) if frames else np.empty((0, *map(abs, shape)), dtype)


def logged_propensities(propensities: Array | None, notes: list[str]) -> dict[str, Array]:
    """The keyword for propensities that nobody asked for, unless they are plainly placeholders."""
    if propensities is None:
        return {}
    if (propensities == 1).all() or not ((propensities > 0) & np.isfinite(propensities)).all():
        notes.append(
            "The logged probabilities of the actions are all 1, as an epsilon-greedy agent reports "
            "them, or some are not above 0. They were not taken for propensities."
        )
        return {}
    return {"propensities": propensities}


def settle_endings(
    last: Array, frame: Array, done: Array, success: Array, name: str = "next.done"
) -> tuple[Array, str]:
    """The frames that terminate, and a note on how that was told from the lone flag `name`.

    An episode was cut off if it has the greatest length, as others do, and did not succeed.
    """
    timed_out = last & (frame == frame.max())
    timed_out &= (timed_out.sum() > 1) & ~success
    ended = done & last & ~timed_out
    return ended, Advice(
        f"{name!r} does not tell true endings from time-outs. The "
        f"{(done & timed_out).sum():,} episode(s) that reach the same greatest length without "
        f"success were read as cut off, and the other {ended.sum():,} as over. If that is "
        "wrong, pass `%s` or `%s`.",
        Option("episodes_end", "terminated"),
        Option("episodes_end", "truncated"),
    )


def check_paths(wanted: Mapping[str, Any], paths: Any) -> None:
    """Refuse options that name a field which is not among `paths`."""
    for option, names in wanted.items():
        names = [names] if isinstance(names, str) else names
        for name in names or ["observation"]:
            if name not in paths:
                raise DataError(
                    f"It has no numbers under `{name}`; choose among {list(paths)[:30]} with the "
                    f"option `{option}`."
                )
