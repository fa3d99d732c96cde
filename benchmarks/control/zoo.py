"""Agents of the RL Baselines3 Zoo as NumPy functions, and their reader."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from specope.envs.twins import Array

_OBSERVATION_LIMIT = 10.0  # As in Stable-Baselines3's VecNormalize, like the epsilon below.
_EPSILON = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class ZooAgent:
    """A deterministic network, with Gaussian `noise` added to its actions.

    benchmarks/control/README.md lists the `arrays`.
    """

    name: str
    arrays: dict[str, Array]
    noise: float = 0.0

    @property
    def digest(self) -> str:
        """Identifies the arrays and the noise, so that nothing stored outlives a change."""
        numbers = b"".join(self.arrays[name].tobytes() for name in sorted(self.arrays))
        return hashlib.sha256(numbers + repr(self.noise).encode()).hexdigest()[:16]

    def __call__(self, observations: Array) -> Array:
        """Actions [n, m], drawn with NumPy's global generator, which the estimators seed."""
        return self.act(observations, np.random)

    def act(self, observations: Array, rng: Any) -> Array:
        arrays, hidden = self.arrays, np.asarray(observations, np.float32)
        if "mean" in arrays:
            hidden = (hidden - arrays["mean"]) / np.sqrt(arrays["var"] + _EPSILON)
            hidden = hidden.clip(-_OBSERVATION_LIMIT, _OBSERVATION_LIMIT)
        for layer in range(_depth(arrays)):
            if layer:
                hidden = np.maximum(hidden, 0) if arrays["relu"] else np.tanh(hidden)
            hidden = hidden @ arrays[f"w{layer}"] + arrays[f"b{layer}"]
        actions = np.tanh(hidden) if arrays["squash"] else hidden.clip(-1, 1)
        if self.noise:
            actions = (actions + self.noise * rng.standard_normal(actions.shape)).clip(-1, 1)
        return actions.astype(np.float32)


def _depth(arrays: dict[str, Array]) -> int:
    return sum(name[0] == "w" and name[1:].isdecimal() for name in arrays)


def _read_agent(path: Path) -> ZooAgent:
    refusal = f"{path} is not an agent as benchmarks/control/README.md describes them"
    try:
        with path.open("rb") as file:
            arrays = {name: np.float32(array) for name, array in dict(np.load(file)).items()}
    except (ValueError, TypeError, EOFError, BadZipFile) as error:
        raise ValueError(f"{refusal}: it is not an archive of numeric arrays.") from error
    needed = ["relu", "squash", *(f"{k}{i}" for i in range(max(_depth(arrays), 1)) for k in "wb")]
    if arrays.keys() & {"mean", "var"}:
        needed += ["mean", "var"]
    if missing := [name for name in needed if name not in arrays]:
        raise ValueError(f"{refusal}: it lacks {missing}.")
    return ZooAgent(path.stem, arrays)


def read_zoo(folder: Path) -> list[ZooAgent]:
    """The files `NAME.npz` in `folder`, in the order of their names and with no noise."""
    if not (paths := sorted(folder.glob("*.npz"))):
        raise ValueError(
            f"There is no *.npz in {folder}. "
            "benchmarks/control/README.md says where the zoo's agents come from."
        )
    return [_read_agent(path) for path in paths]
