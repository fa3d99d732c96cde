"""The key of a result in a checkpoint: a digest of all that the result depends on."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks, to_array
from specope.data.tree import take
from specope.ope.bellman import StateEncoder
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.settings import Settings
from specope.policies import PolicyError
from specope.support.digests import digest, digest_of_object
from specope.support.extended import view_of
from specope.support.seeding import isolated
from specope.version import __version__

_PROBES = 4096


def log_key(dataset: Dataset) -> str:
    return digest(__version__, dict(sorted(vars(dataset).items())))


def group_keys(run: str, group: Sequence[TargetPolicy], further: Iterable[object]) -> list[str]:
    """`run` covers all but the policies. They are known by their answers, not by their names."""
    keys = []
    for target, more in zip(group, further, strict=True):
        answers = (target.on_rows, target.at_starts, target.unsupported, target.lacking)
        keys.append(digest(run, answers, target.draws, target.notes, target.doubts, more))
    return [digest(place, keys) for place in range(len(keys))] if len(keys) > 1 else keys


def describe_settings(settings: Settings, log: CodedLog, seed: int) -> dict[str, Any]:
    values = {f.name: getattr(settings, f.name) for f in dataclasses.fields(settings)}
    values |= {"callback": None, "device": str(settings.device)}
    with isolated(seed):
        if settings.initial_q is not None:
            values["initial_q"] = _initial_q(
                view.log if (view := view_of(log.dataset)) else log.dataset, settings.initial_q
            )
        if settings.npiv is not None:
            values["npiv"] = digest_of_object(settings.npiv)
        if settings.encoder is not None and log.state_coder.raw.any():
            values["encoder"] = _encoder(log, settings.encoder)
    return values


def _spread_out(log: CodedLog) -> Any:
    rows = np.linspace(0, len(log) - 1, log.affordable(_PROBES)).astype(int)
    return take(log.dataset.observations, rows)


def answers_between_rows(target: TargetPolicy) -> Array | None:
    """The policy's answers near the logged states and far from them, where rollouts may go."""
    coder, rng = target.log.state_coder, np.random.default_rng(0)
    if coder.raw.any():
        return None
    logged = coder(_spread_out(target.log))[:, : len(coder.kept)]
    low, high = coder.scaler(np.stack([coder.scaler.low, coder.scaler.high]))[:, coder.kept]
    near = logged + rng.normal(0, 0.2, logged.shape)
    states = coder.decode(np.vstack([near, rng.uniform(low, high, logged.shape)]))
    try:
        # Bound afresh, so that the draws of the fit are the same with a checkpoint as without.
        return replace(target.problem, seed=0).policy(states)
    except PolicyError:
        return None


def answers_on_rows(target: TargetPolicy) -> list[str]:
    observations, policy = target.log.dataset.observations, replace(target.problem).policy
    return [digest(policy(take(observations, part))) for part in chunks(observations)]


def _initial_q(dataset: Dataset, q: Any) -> list[str]:
    def answers(part: slice) -> Array:
        rows = np.arange(part.start, part.stop)
        return to_array(
            q(take(dataset.observations, rows), dataset.in_action_space(dataset.actions[rows]))
        )

    return [digest(answers(part)) for part in chunks(dataset.observations)]


def _encoder(log: CodedLog, encoder: torch.nn.Module) -> Any:
    """Its weights cannot tell one activation from another, so its features count too."""
    states = torch.as_tensor(log.state_coder(take(_spread_out(log), slice(None, None, 64))))
    features = StateEncoder(log.state_coder, encoder)(states.float())
    trained = [parameter.requires_grad for parameter in encoder.parameters()]
    return repr(encoder), encoder.state_dict(), trained, features
