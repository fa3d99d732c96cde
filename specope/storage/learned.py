"""What was learned from a log for all its policies, as named arrays.

The names are those of the networks' own attributes, so only the same release can read them.
"""

import torch

from specope.data.chunking import to_array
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
        states[name] = network.state_dict()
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
    with estimator.seeded(log, seed) as threads:
        if states.keys() & _FEATURES:
            features = new_networks(log, estimator.settings, torch.Generator())
            for name, module in zip(_FEATURES, features, strict=True):
                if not restore(module.eval(), states.pop(name, {})):
                    return None
        if estimator.simulates(log):
            simulator = Simulator(log, seed, estimator.budget, threads, Weights(states))
    return Pretrained(simulator, features)
