"""What was learned from a log for all its policies, as named arrays.

The names are those of the networks' own attributes, but for `_stored_names`, so only the same
release can read them.
"""

import numpy as np
import torch

from specope.data.chunking import to_array
from specope.ope.bellman import ImageEncoder
from specope.ope.estimators.base import BellmanEstimator, Pretrained
from specope.ope.estimators.iterative_npiv.inner import new_networks
from specope.ope.running import Preparation
from specope.ope.simulator import Simulator, Weights, restore
from specope.storage.envelope import Arrays

_FEATURES = ("phi", "psi")


def pack_learned(learned: Pretrained | None) -> Arrays:
    if learned is None:
        return {}
    states = {} if learned.simulator is None else learned.simulator.weights.states()
    for name, network in zip(_FEATURES, learned.features or (), strict=False):
        states[name] = _renamed(network.state_dict(), _stored_names(network))
    return {
        f"{network}/{name}": to_array(tensor)
        for network, state in states.items()
        for name, tensor in state.items()
    }


def unpack_learned(arrays: Arrays, preparation: Preparation) -> Pretrained | None:
    """What `pretrain` gave, with no training. None if it has to run again."""
    estimator, log, seed = preparation.estimator, preparation.log, preparation.seed
    if not arrays or not isinstance(estimator, BellmanEstimator):
        return None
    states: dict[str, dict[str, torch.Tensor]] = {}
    for key, array in arrays.items():
        network, name = key.split("/", 1)
        states.setdefault(network, {})[name] = torch.tensor(array)
    simulator = features = None
    with estimator._alone(log, seed) as threads:
        if states.keys() & _FEATURES:
            rows = log.rows(np.arange(1))  # What they calibrate is among the stored weights.
            features = new_networks(log, estimator.settings, rows, torch.Generator())
            for name, module in zip(_FEATURES, features, strict=True):
                attributes = {stored: path for path, stored in _stored_names(module).items()}
                if not restore(module.eval(), _renamed(states.pop(name, {}), attributes)):
                    return None
        if estimator.simulates(log):
            simulator = Simulator(log, seed, estimator.budget, threads, Weights(states))
    return Pretrained(simulator, features)


def _stored_names(network: torch.nn.Module) -> dict[str, str]:
    """Files hold the `std` of an image encoder as "spread"."""
    return {
        f"{path}.std": f"{path}.spread"
        for path, module in network.named_modules(remove_duplicate=False)
        if isinstance(module, ImageEncoder)
    }


def _renamed(state: dict[str, torch.Tensor], names: dict[str, str]) -> dict[str, torch.Tensor]:
    return {names.get(name, name): tensor for name, tensor in state.items()}
