"""The benchmark's policies as NumPy functions of a batch of observations, and their readers."""

import hashlib
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from safetensors.numpy import load_file

from benchmarks.control.classic import LinearAgent
from benchmarks.control.zoo import ZooAgent
from specope.envs.simulate import draw
from specope.envs.twins import Array

LANDER_WEIGHTS = Path(__file__).with_name("lunar_lander.safetensors")

_GAUSSIAN_LAYERS = ("fc0", "fc1", "last_fc", "last_fc_log_std")
_MAX_LOG_STD = 30.0  # Far past where tanh saturates, and short of where float32 overflows.


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Float32 layers, each as `NAME/weight` [out, in] and `NAME/bias` [out]."""

    weights: dict[str, Array]

    @property
    def digest(self) -> str:
        """Identifies the weights, so that nothing stored outlives a change of policy."""
        numbers = b"".join(self.weights[name].tobytes() for name in sorted(self.weights))
        return hashlib.sha256(numbers).hexdigest()[:16]

    def layer(self, name: str, inputs: Array) -> Array:
        outputs = np.asarray(inputs, np.float32) @ self.weights[f"{name}/weight"].T
        outputs += self.weights[f"{name}/bias"]
        return outputs


class TanhGaussian(Network):
    """Two ReLU layers give a Gaussian, and the action is the tanh of a draw from it."""

    def __call__(self, observations: Array) -> Array:
        """Actions [n, m], drawn with NumPy's global generator, which the estimators seed."""
        return self.act(observations, np.random)

    def act(self, observations: Array, rng: Any) -> Array:
        hidden = np.maximum(self.layer("fc0", observations), 0)
        hidden = np.maximum(self.layer("fc1", hidden), 0)
        mean = self.layer("last_fc", hidden)
        std = np.exp(np.minimum(self.layer("last_fc_log_std", hidden), _MAX_LOG_STD))
        return np.tanh(mean + std * rng.standard_normal(mean.shape).astype(np.float32))


class Softmax(Network):
    """Two tanh layers give the logits of discrete actions."""

    def __call__(self, observations: Array) -> Array:
        """Probabilities [n, k]."""
        hidden = np.tanh(self.layer("fc1", np.tanh(self.layer("fc0", observations))))
        logits = self.layer("logits", hidden)
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def act(self, observations: Array, rng: Generator) -> Array:
        return draw(self(observations), rng)


Policy = TanhGaussian | Softmax | ZooAgent | LinearAgent


class _ArraysOnly(pickle.Unpickler):
    """Calls nothing but what NumPy needs to rebuild an array."""

    def find_class(self, module: str, name: str) -> Any:
        if module == "numpy" and name in ("ndarray", "dtype"):
            return getattr(np, name)
        # NumPy 2 moved this function, so it is taken from an array and not by its module's name.
        if (module.replace("._core", ".core"), name) == ("numpy.core.multiarray", "_reconstruct"):
            return np.empty(0).__reduce__()[0]
        raise pickle.UnpicklingError(f"it asks for {module}.{name}")


def read_arrays(path: Path) -> dict[str, Array | str]:
    """A pickled dict of numeric arrays and strings. Anything else raises `ValueError`."""
    refusal = f"{path} is not a pickled dict of NumPy arrays and strings"
    with path.open("rb") as file:
        try:
            content = _ArraysOnly(file).load()
        except Exception as error:  # A damaged pickle can raise nearly anything.
            raise ValueError(f"{refusal}: {error}.") from error
    if not isinstance(content, dict):
        raise ValueError(f"{refusal}: it holds a {type(content).__name__}.")
    for name, value in content.items():
        numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
        if not (numeric or isinstance(value, str)):
            raise ValueError(f"{refusal}: {name!r} is neither numbers nor text.")
    return content


def read_dope(folder: Path, stem: str) -> dict[int, Policy]:
    """The files `*STEM_online_LEVEL.pkl` in `folder` or in its subfolder `STEM`, by level."""
    pattern = f"*{stem}_online_*.pkl"
    names = [f"{layer}/{part}" for layer in _GAUSSIAN_LAYERS for part in ("weight", "bias")]
    policies: dict[int, Policy] = {}
    for path in [*folder.glob(pattern), *(folder / stem).glob(pattern)]:
        if not (level := path.stem.rpartition("_")[2]).isdecimal():
            continue
        content = read_arrays(path)
        if missing := [name for name in names if name not in content]:
            raise ValueError(f"{path} is not one of DOPE's policies: it lacks {missing}.")
        weights = {name: np.ascontiguousarray(content[name], np.float32) for name in names}
        policies[int(level)] = TanhGaussian(weights)
    if not policies:
        raise ValueError(
            f"There is no {pattern} in {folder} or {folder / stem}. "
            "benchmarks/control/README.md says where to get DOPE's policies."
        )
    return dict(sorted(policies.items()))


def read_lander() -> dict[int, Policy]:
    """The snapshots that `train_lander` stored, by level."""
    levels: dict[int, dict[str, Array]] = {}
    for key, array in load_file(LANDER_WEIGHTS).items():
        level, _, name = key.partition("/")
        levels.setdefault(int(level), {})[name] = array
    return {level: Softmax(levels[level]) for level in sorted(levels)}
