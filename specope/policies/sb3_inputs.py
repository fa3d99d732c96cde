"""From logged observations to what a Stable-Baselines3 policy saw in training."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies.batches import PolicyError


def prepare(observations: Any, space: Any, normalizer: Any) -> Any:
    """`space` is the policy's, and `normalizer` a `VecNormalize` or None."""
    if normalizer is None or not normalizer.norm_obs:
        return _conform(observations, space)
    frame_space, is_dict = normalizer.observation_space, isinstance(space, Mapping)
    key = normalizer.norm_obs_keys[0] if is_dict else None
    frame, stack = (
        (frame_space[key].shape, space[key].shape) if is_dict else (frame_space.shape, space.shape)
    )
    if frame == stack:
        return normalizer.normalize_obs(_conform(observations, space))

    # `VecFrameStack` lies around the normaliser, whose statistics are those of one frame.
    count, axis = int(np.prod(stack) // np.prod(frame)), 1 if frame[0] != stack[0] else -1
    try:
        inputs = _conform(observations, space)
    except PolicyError as error:
        raise PolicyError(
            f"{error} This model was trained with VecFrameStack around VecNormalize, so log stacks "
            f"of raw frames, as VecFrameStack(env, {count}) gives them with no VecNormalize."
        ) from None
    if not is_dict:
        frames = np.split(inputs, count, axis)
        return _stack(frames, [normalizer.normalize_obs(frame) for frame in frames], axis)
    split = {key: np.split(inputs[key], count, axis) for key in normalizer.norm_obs_keys}
    scaled = [normalizer.normalize_obs({k: v[i] for k, v in split.items()}) for i in range(count)]
    padding = _padding(list(zip(*split.values(), strict=True)))
    return inputs | {k: _stack(split[k], [s[k] for s in scaled], axis, padding) for k in split}


def _padding(frames: list[Any]) -> NDArray[np.bool_]:
    """[frames, n]: the frames of zeros, in all their parts, before an episode's first."""
    empty = [
        np.all([~part.reshape(len(part), -1).any(1) for part in parts], axis=0) for parts in frames
    ]
    empty[-1] = np.zeros_like(empty[-1])
    return np.logical_and.accumulate(empty)


def _stack(raw: list[Any], scaled: list[Any], axis: int, padding: Any = None) -> NDArray[Any]:
    padding = _padding([[frame] for frame in raw]) if padding is None else padding
    for frame, rows in zip(scaled, padding, strict=True):
        frame[rows] = 0
    return np.concatenate(scaled, axis)


def _conform(batch: Any, space: Any, field: str = "observations") -> Any:
    """The parts of a batch that a space names, with the axes of length 1 that it expects."""
    if isinstance(space, Mapping):
        if not isinstance(batch, Mapping) or any(key not in batch for key in space):
            raise PolicyError(
                f"the model needs {field} as a dict with the keys {list(space)}. Log them so."
            )
        return {key: _conform(batch[key], space[key], f"{field}[{key!r}]") for key in space}
    if not isinstance(batch, np.ndarray):
        raise PolicyError(
            f"the model needs {field} as one array, not a {type(batch).__name__}. "
            "Pass a function that joins the parts as they were joined in training."
        )
    logged = batch.shape[1:]
    if [size for size in logged if size != 1] == [size for size in space.shape if size != 1]:
        return batch.reshape(len(batch), *space.shape)
    if len(logged) == 3 and (logged[2], *logged[:2]) == space.shape:
        return batch.transpose(0, 3, 1, 2)
    raise PolicyError(
        f"the model needs {field} of shape {space.shape}, but the logged ones have shape {logged}. "
        "Record the log under the wrappers used in training, such as frame stacking."
    )
