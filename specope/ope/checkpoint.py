"""Keeps each finished fit as a saved result, under a digest of all that the fit depends on."""

import dataclasses
import hashlib
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from specope.data import Dataset
from specope.data.tree import take
from specope.ope.coding import Array, chunks, to_array
from specope.ope.log import Log
from specope.ope.networks import StateEncoder
from specope.ope.result import PolicyValue
from specope.ope.session import isolated
from specope.ope.settings import Settings
from specope.ope.target import Target
from specope.policies import PolicyError, bind
from specope.version import __version__

VERSION = 1
_PROBES = 4096
_CHUNK_BYTES = 1 << 22


class Checkpoint:
    """A folder of the fits on one log. It may hold those of other logs too."""

    def __init__(self, folder: Any, dataset: Dataset) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise ValueError(f"`checkpoint` is {folder!r}, but must be the path of a folder.")
        self._folder = Path(folder).expanduser().absolute()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        except OSError as error:
            raise ValueError(
                f"`checkpoint` is {str(folder)!r}, where no fit can be kept ({error.strerror}). "
                "Name a folder that you can write to."
            ) from error
        self._log = _digest(__version__, dict(sorted(vars(dataset).items())))

    def study_key(self, log: Log, method: str, settings: Settings, seed: int) -> str:
        """The digest of everything but the policy."""
        values = {f.name: getattr(settings, f.name) for f in dataclasses.fields(settings)}
        del values["share_features"]  # `paths` tells a group's fits from those made alone.
        values |= {"callback": None, "device": str(settings.device)}
        with isolated(seed):
            if settings.initial_q is not None:
                values["initial_q"] = _initial_q(log.dataset, settings.initial_q)
            if settings.encoder is not None:
                values["encoder"] = _encoder(log, settings.encoder)
        return _digest(self._log, log.gamma, method, seed, values)

    def paths(self, study: str, group: Mapping[Target, Any], *, simulated: bool) -> list[Path]:
        """Where each fit of a group belongs. A policy is known by its answers, not by its name."""
        keys = []
        for target, pi in group.items():
            answers = (target.on_rows, target.at_starts, target.unsupported, target.lacking)
            between = _between_rows(target.log, pi) if simulated else None
            keys.append(_digest(study, answers, target.draws, target.notes, between))
        if len(keys) > 1:
            keys = [_digest(place, keys) for place in range(len(keys))]
        return [self._folder / f"fit-v{VERSION}-{key[:40]}.specope" for key in keys]


def load(path: Path, settings: Settings) -> PolicyValue | None:
    """The stored fit, unless it is missing, damaged or from a later release."""
    from specope.storage import load_result

    try:
        result = load_result(path, encoder=settings.encoder)
    except (ValueError, OSError):
        return None
    return result if isinstance(result, PolicyValue) else None


def keep(path: Path, result: PolicyValue) -> None:
    """A full disk must not cost the run its results."""
    try:
        result.save(path)
    except (ValueError, OSError) as error:
        warnings.warn(f"A finished fit could not be kept in {path.parent}: {error}", stacklevel=2)


def _spread_out(log: Log) -> Any:
    rows = np.linspace(0, len(log) - 1, log.affordable(_PROBES)).astype(int)
    return take(log.dataset.observations, rows)


def _between_rows(log: Log, pi: Any) -> Array | None:
    """The policy's answers near the logged states and far from them, where rollouts may go."""
    coder, dataset, rng = log.state_coder, log.dataset, np.random.default_rng(0)
    logged = coder(_spread_out(log))[:, : len(coder.kept)]
    low, high = coder.scaler(np.stack([coder.scaler.low, coder.scaler.high]))[:, coder.kept]
    near = logged + rng.normal(0, 0.2, logged.shape)
    states = coder.decode(np.vstack([near, rng.uniform(low, high, logged.shape)]))
    # Bound afresh, so that the draws of the fit are the same with a checkpoint as without.
    policy = bind(
        pi, discrete=dataset.discrete, n_actions=dataset.n_actions, action_dim=None, seed=0
    )
    try:
        return policy.probabilities(states) if dataset.discrete else policy.actions(states)
    except PolicyError:
        return None


def _initial_q(dataset: Dataset, q: Any) -> list[str]:
    def answers(part: slice) -> Array:
        rows = np.arange(part.start, part.stop)
        return to_array(q(take(dataset.observations, rows), dataset.actions[rows]))

    return [_digest(answers(part)) for part in chunks(dataset.observations)]


def _encoder(log: Log, encoder: torch.nn.Module) -> Any:
    """Its weights cannot tell one activation from another, so its features count too."""
    states = torch.as_tensor(log.state_coder(take(_spread_out(log), slice(None, None, 64))))
    features = StateEncoder(log.state_coder, encoder)(states.float())
    trained = [parameter.requires_grad for parameter in encoder.parameters()]
    return repr(encoder), encoder.state_dict(), trained, features


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, torch.Tensor):
            value = to_array(value)
        if isinstance(value, np.ndarray):
            digest.update(f"array {value.dtype.str} {value.shape};".encode())
            value = np.atleast_1d(value)
            step = max(_CHUNK_BYTES // max(value[:1].nbytes, 1), 1)
            for start in range(0, len(value), step):
                digest.update(value[start : start + step].tobytes())
        elif isinstance(value, dict):
            digest.update(b"dict;")
            add(list(value.items()))
        elif isinstance(value, tuple | list):
            digest.update(f"list {len(value)} {getattr(value, '_fields', '')};".encode())
            for part in value:
                add(part)
        else:
            digest.update(f"{value.item() if isinstance(value, np.generic) else value!r};".encode())

    add(values)
    return digest.hexdigest()
