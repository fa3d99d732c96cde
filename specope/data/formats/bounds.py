"""Continuous actions that were stored as a policy emits them, for [-1, 1]."""

from typing import Any

import numpy as np

from specope.data.spaces import form_of, kind_of
from specope.data.tree import Tree


def to_bounds(actions: Tree, space: Any) -> tuple[Tree, float, bool]:
    """What the environment received, how much that stretched a volume, and if any was clipped."""
    if (form := form_of(space)) is not None and isinstance(actions, np.ndarray):
        actions = form.to_logged(form.to_stored(actions))
    kind = kind_of(space)
    if kind in ("Dict", "Tuple"):
        keys = list(space.spaces) if kind == "Dict" else range(len(space.spaces))
        parts, stretches, clipped = zip(
            *(to_bounds(actions[k], space[k]) for k in keys), strict=True
        )
        tree = dict(zip(keys, parts, strict=True)) if kind == "Dict" else parts
        return tree, float(np.prod(stretches)), any(clipped)
    if kind != "Box" or space.dtype.kind != "f" or not space.is_bounded():
        return actions, 1.0, False
    if actions[0].size != space.low.size:
        return actions, 1.0, False  # `Dataset` says that they do not fit.
    actions, half = actions.reshape(-1, *space.shape), (space.high - space.low) / 2
    mapped = space.low + (np.clip(actions, -1, 1) + 1) * half
    if (half == 1).all() and (space.low == -1).all():
        mapped = np.clip(actions, -1, 1)
    return mapped, float(np.prod(half, dtype=np.float64)), bool((np.abs(actions) > 1).any())
