import d3rlpy
import numpy as np
import pytest
import scipy.special
import torch
from d3rlpy import algos, preprocessing
from policies.bound import continuous, discrete

from specope.policies import PolicyError, epsilon_greedy, from_d3rlpy, masked, softmax

RNG = np.random.default_rng(0)
X = RNG.normal(100, 30, (64, 3)).astype(np.float32)
LABELS = RNG.integers(3, size=64)
FORCES = RNG.uniform(10, 20, (64, 2)).astype(np.float32)


def fit(config, actions, x=X):
    d3rlpy.seed(0)
    log = d3rlpy.dataset.MDPDataset(x, actions, np.ones(64), np.arange(64) % 8 == 7)
    model = config.create()
    logger = d3rlpy.logging.NoopAdapterFactory()
    model.fit(log, n_steps=2, n_steps_per_epoch=2, logger_adapter=logger, show_progress=False)
    return model


def scaled(config, **settings):
    scaler = preprocessing.StandardObservationScaler()
    return config(observation_scaler=scaler, batch_size=8, **settings)


@pytest.mark.parametrize(
    "config",
    [algos.DQNConfig, algos.DiscreteCQLConfig, algos.DiscreteSACConfig, algos.DiscreteBCConfig],
)
def test_discrete_models_with_their_scaler(config, tmp_path):
    model = fit(scaled(config), LABELS)
    modules = [m for m in vars(model.impl.modules).values() if isinstance(m, torch.nn.Module)]
    modes = [module.training for module in modules]
    probs = discrete(model, 3).probabilities(X.astype(np.float64))
    assert [module.training for module in modules] == modes
    np.testing.assert_array_equal(probs, np.eye(3)[model.predict(X)])
    np.testing.assert_allclose(epsilon_greedy(model, 0.3)(X), 0.1 + 0.7 * probs)
    model.save(str(tmp_path / "model.d3"))
    loaded = d3rlpy.load_learnable(str(tmp_path / "model.d3"))
    np.testing.assert_array_equal(discrete(loaded, 3).probabilities(X), probs)


@pytest.mark.parametrize(
    "config", [algos.SACConfig, algos.TD3PlusBCConfig, algos.IQLConfig, algos.BCConfig]
)
def test_continuous_models_act_in_logged_units(config):
    model = fit(scaled(config, action_scaler=preprocessing.MinMaxActionScaler()), FORCES)
    actions = continuous(model, 2).actions(X)
    np.testing.assert_allclose(actions, model.predict(X), atol=1e-5)
    assert 10 < actions.min() < actions.max() < 20


def test_sampling_follows_sample_action_and_the_seed():
    model, x = fit(scaled(algos.SACConfig), FORCES), X[:1].repeat(5000, axis=0)
    pi = from_d3rlpy(model, deterministic=False)
    drawn = continuous(pi, 2).actions(x)
    np.testing.assert_array_equal(drawn, continuous(pi, 2).actions(x))
    np.testing.assert_allclose(drawn.std(0), model.sample_action(x).std(0), rtol=0.05)

    model = fit(scaled(algos.DiscreteSACConfig), LABELS)
    policy = discrete(from_d3rlpy(model, deterministic=False), 3)
    expected = np.bincount(model.sample_action(x)) / 5000
    np.testing.assert_allclose(policy.probabilities(x).mean(0), expected, atol=0.04)
    assert policy.sampled


def test_a_model_from_before_get_torch_modules(monkeypatch):
    model = fit(scaled(algos.DQNConfig), LABELS)
    monkeypatch.delattr(d3rlpy.torch_utility.Modules, "get_torch_modules", raising=False)
    np.testing.assert_array_equal(discrete(model, 3)(X).argmax(1), model.predict(X))


def test_softmax_uses_the_q_values():
    model = fit(scaled(algos.DQNConfig), LABELS)
    q = [[model.predict_value(row[None], np.array([a]))[0] for a in range(3)] for row in X[:4]]
    np.testing.assert_allclose(softmax(model)(X[:4]), scipy.special.softmax(q, 1), atol=1e-5)


def test_discrete_sac_lends_its_actors_logits():
    model, x = fit(scaled(algos.DiscreteSACConfig), LABELS), X[:1].repeat(20_000, axis=0)
    np.testing.assert_array_equal(softmax(model)(X).argmax(1), model.predict(X))
    expected = np.bincount(model.sample_action(x)) / len(x)
    np.testing.assert_allclose(softmax(model)(X[:1])[0], expected, atol=0.012)


def test_discrete_bcq_rules_out_what_its_imitator_does():
    model = fit(scaled(algos.DiscreteBCQConfig, action_flexibility=0.9), LABELS)
    probs = softmax(model)(X)
    np.testing.assert_array_equal(probs.argmax(1), model.predict(X))
    values = np.column_stack([model.predict_value(X, np.full(64, a)) for a in range(3)])
    assert (probs[np.arange(64), values.argmax(1)] == 0).any()


@pytest.mark.parametrize("config", [algos.DQNConfig, algos.DiscreteBCConfig])
def test_a_masked_model_takes_its_best_allowed_action(config):
    model = fit(scaled(config), LABELS)
    allowed = np.eye(3)[model.predict(X)] == 0
    rows = {row.tobytes(): mask for row, mask in zip(X, allowed, strict=True)}
    pi = masked(model, lambda x: [rows[row.tobytes()] for row in x])
    second = softmax(model)(X).argsort(1)[:, 1]
    np.testing.assert_array_equal(discrete(pi, 3).probabilities(X), np.eye(3)[second])


@pytest.mark.parametrize("config", [algos.BCQConfig, algos.BEARConfig, algos.CRRConfig])
def test_a_random_predict_is_noted(config):
    policy = continuous(fit(scaled(config), FORCES), 2)
    assert not np.array_equal(policy(X), policy(X))
    (note,) = policy.notes
    assert "is itself random" in note


class Joined(torch.nn.Linear):
    def forward(self, parts):
        return super().forward(torch.cat(list(parts), dim=1) / 300)


class JoinedFactory(d3rlpy.models.EncoderFactory):
    def create(self, observation_shape):
        return Joined(4, 4)

    @staticmethod
    def get_type():
        return "joined"


def test_tuple_observations():
    model = algos.BCConfig(encoder_factory=JoinedFactory()).create()
    model.create_impl([(3,), (1,)], 2)
    actions = continuous(model, 2).actions((X, X[:, 0]))
    np.testing.assert_allclose(actions, model.predict([X, X[:, :1]]), atol=1e-6)


@pytest.mark.parametrize(
    ("trained", "logged"),
    [
        (LABELS[:, None].astype(np.float32), LABELS),
        (RNG.integers(256, size=(64, 1, 36, 36), dtype=np.uint8),) * 2,
    ],
    ids=["integers", "images"],
)
def test_other_observations(trained, logged):
    scaler = preprocessing.PixelObservationScaler() if trained.ndim == 4 else None
    model = fit(algos.BCConfig(batch_size=8, observation_scaler=scaler), FORCES, trained)
    actions = continuous(model, 2).actions(logged)
    np.testing.assert_allclose(actions, model.predict(trained), atol=1e-6)


def test_refusals():
    random = algos.DiscreteRandomPolicyConfig().create()
    random.create_impl((3,), 3)
    model = fit(scaled(algos.DiscreteBCConfig), LABELS)
    for attempt, message in [
        (lambda: discrete(algos.DQNConfig().create()), "no networks"),
        (lambda: discrete(algos.DecisionTransformerConfig().create()), "history"),
        (lambda: discrete(model, 3).probabilities(X[:, :1]), r"shape \(3,\)"),
        (lambda: discrete(model, 3).probabilities({"a": X, "b": X}), "dict"),
        (lambda: continuous(model, 3), "discrete actions"),
        (lambda: softmax(random)(X), "no Q-values"),
    ]:
        with pytest.raises(PolicyError, match=message):
            attempt()
