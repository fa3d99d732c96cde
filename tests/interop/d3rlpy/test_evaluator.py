"""`for_d3rlpy` inside d3rlpy's training loop."""

import d3rlpy
import numpy as np
import pytest
import torch
import toys
from d3rlpy import algos

import specope
from specope.callbacks import for_d3rlpy
from specope.policies import from_d3rlpy

SIZES = {"hidden": (8,), "n_features": 2, "steps": 3, "min_iterations": 2, "simulator": False}


def fit(config, log, folder, evaluators=None):
    d3rlpy.seed(0)
    columns = (log[name] for name in ("observations", "actions", "rewards"))
    ends = {"terminals": np.zeros(len(log["rewards"])), "timeouts": log["truncated"]}
    encoder = d3rlpy.models.VectorEncoderFactory([8], use_batch_norm=True, dropout_rate=0.2)
    names = ["encoder"] if config is algos.DQNConfig else ["actor_encoder", "critic_encoder"]
    model = config(batch_size=8, **{f"{name}_factory": encoder for name in names}).create()
    model.fit(
        d3rlpy.dataset.MDPDataset(*columns, **ends),
        n_steps=9,
        n_steps_per_epoch=3,
        evaluators=evaluators,
        logger_adapter=d3rlpy.logging.FileAdapterFactory(str(folder)),
        show_progress=False,
    )
    return model


def sampling(model):
    return from_d3rlpy(model, deterministic=False)


@pytest.mark.parametrize(
    ("config", "log", "as_policy"),
    [(algos.DQNConfig, toys.switch(30), None), (algos.SACConfig, toys.drift(30), sampling)],
)
def test_the_value_reaches_the_logger_and_training_is_as_without(config, log, as_policy, tmp_path):
    prepared = specope.prepare(log, 0.9, **SIZES)
    evaluator = for_d3rlpy(prepared, as_policy=as_policy)
    model = fit(config, log, tmp_path / "with", {"value": evaluator})
    (path,) = tmp_path.glob("with/*/value.csv")
    _, steps, values = np.loadtxt(path, delimiter=",").T
    assert list(steps) == list(evaluator.results) == [3, 6, 9]
    assert list(values) == [result.value for result in evaluator.results.values()]
    assert evaluator.results[9] == prepared.evaluate(as_policy(model) if as_policy else model)

    alone = fit(config, log, tmp_path / "without")
    found, expected = (each.impl.modules.get_torch_modules() for each in (model, alone))
    for name, module in found.items():
        states = (each.state_dict().values() for each in (module, expected[name]))
        assert all(map(torch.equal, *states))
        assert module.training == expected[name].training
