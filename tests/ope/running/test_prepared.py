"""A prepared log: what its results must equal, and what it must not do twice."""

import random
from functools import partial

import numpy as np
import pytest
import torch
import toys
from logs.named_toys import wards
from storage.logs import problem

from specope import (
    LOGGED,
    Comparison,
    Dataset,
    compare_policies,
    evaluate_policy,
    load_dataset,
    load_prepared,
    prepare,
)
from specope.data import arrays
from specope.learn.optimiser import Adam
from specope.ope.estimators.base import BellmanEstimator
from specope.ope.estimators.iterative_npiv import inner
from specope.ope.inputs import tuning as input_tuning
from specope.ope.simulator import labels, tuning

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr(input_tuning, "SUPPORT_STEPS", 5)
    monkeypatch.setattr(labels, "STEPS", 10)
    monkeypatch.setattr(BellmanEstimator, "budget", tuning.GUIDE._replace(visits=3000))


@pytest.fixture
def deep(monkeypatch):
    """A tiny deep simulator, whatever the log."""
    sizes = {"WELL_LEARNED": 0, "ROWS_FOR_DEEP": 0, "DEEP_WIDTH": 8, "DEEP_BLOCKS": 1}
    for name, value in (sizes | {"LEAST_STEPS": 12, "ENSEMBLE_STEPS": 5}).items():
        monkeypatch.setattr(tuning, name, value)


@pytest.fixture
def reloaded(tmp_path, monkeypatch):
    """Saves and loads a prepared log, and fails if that trains a simulator or first features."""

    def refuse(*arguments):
        pytest.fail("It was trained again.")

    def reloaded(prepared):
        prepared.save(tmp_path / "prepared")
        with monkeypatch.context() as patch:
            patch.setattr(inner, "learn_first_features", refuse)
            patch.setattr(Adam, "step", refuse)
            patch.setattr("specope.ope.inputs.support.train", lambda *_: None)
            load_prepared(tmp_path / "prepared")
        return load_prepared(tmp_path / "prepared")

    return reloaded


def test_a_result_is_the_same_in_any_order_in_a_comparison_and_after_saving(
    drift, policies, quick, here, reloaded
):
    prepared = prepare(drift, 0.9, **quick)
    forwards = {name: prepared.evaluate(pi) for name, pi in policies.items()}
    assert here.simulators == 1
    assert "First features were learned" in forwards["module"].plan[0].reason
    loaded = reloaded(prepared)
    assert {name: loaded.evaluate(policies[name]) for name in reversed(policies)} == forwards
    table = prepared.compare(policies)
    assert table.results == forwards

    gap = Comparison(results=forwards).difference("closure", "module")
    assert gap == table.difference("closure", "module")
    assert gap.stderr < np.hypot(forwards["closure"].stderr, forwards["module"].stderr)


@pytest.mark.usefixtures("deep")
def test_a_model_that_is_trained_on_demand_is_the_same_for_whichever_policy_asks_first(
    drift, quick, reloaded, monkeypatch
):
    monkeypatch.setattr(tuning, "MOST_DISAGREEMENT", 0.0)
    first = prepare(drift, 0.9, **quick)
    second, (a, b) = reloaded(first), map(toys.constant, (0.1, 0.7))
    assert [first.evaluate(a), first.evaluate(b)] == [second.evaluate(b), second.evaluate(a)][::-1]


@pytest.mark.usefixtures("deep")
def test_a_deep_simulator_with_labels_and_endings_survives_saving(quick, reloaded):
    fields = wards(episodes=30).arguments()
    fields["terminated"], fields["truncated"] = fields["truncated"], None
    prepared = prepare(fields, 0.9, **quick)
    result = prepared.evaluate(toys.coin(0.3))
    assert "deep model" in result.plan[0].reason
    assert reloaded(prepared).evaluate(toys.coin(0.3)) == result


@pytest.mark.parametrize("observations", ["named", "images and vector"])
def test_any_observations_survive_saving(observations, quick, reloaded):
    log, uniform = problem(observations, actions=2)

    def policy(batch):
        return uniform(batch["parts"].position if observations == "named" else batch)

    prepared = prepare(log, 0.5, **quick)
    assert reloaded(prepared).evaluate(policy) == prepared.evaluate(policy)


def test_without_shared_features_it_is_evaluate_policy(drift, policies, quick):
    prepared = prepare(drift, 0.9, share_features=False, seed=3, **quick)
    expected = evaluate_policy(drift, policies["random"], 0.9, seed=3, **quick)
    assert prepared.evaluate(policies["random"]) == expected


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": 4, "level": 0.8, "overrule": "hidden_state"},
        {"method": "fqe", "simulator": False},
        {"method": "wpdis"},
        {"method": "dr", "share_features": False},
    ],
    ids=str,
)
def test_other_questions_and_methods(options, quick, reloaded):
    log = Dataset(**toys.switch(30, noise=0.5))
    options = options if options.get("method") == "wpdis" else options | quick
    policies = {"now": LOGGED, "new": toys.coin(0.8), "other": toys.coin(0.3)}
    prepared = prepare(log, 0.9, **options)
    table = prepared.compare(policies)
    loaded = reloaded(prepared)
    assert {name: loaded.evaluate(pi) for name, pi in policies.items()} == table.results
    unshared = compare_policies(log, policies, 0.9, **options).results
    assert table.results["now"] == unshared["now"]
    assert table.results["new"].value == pytest.approx(unshared["new"].value, rel=1e-4)
    assert loaded.compare({"now": LOGGED}).results["now"] == unshared["now"]
    assert loaded.question.overruled == prepared.question.overruled


def test_a_backtest_is_kept(reloaded, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_STEPS", 12)
    prepared = prepare(toys.switch(40, noise=0.5), 0.5, method="wpdis", backtest=True)
    loaded = reloaded(prepared)
    assert loaded.backtest == prepared.backtest
    result = loaded.evaluate(toys.coin(0.8))
    assert result == prepared.evaluate(toys.coin(0.8))
    assert any("The backtest" in sentence for sentence in result.warnings)


@pytest.mark.parametrize("actions", [None, 3])
def test_the_first_policy_waits_for_no_model_of_the_log(actions, quick):
    log, policy = problem(actions=actions)
    prepared = prepare(log, 0.5, simulator=False, **quick)
    before = set(vars(prepared.preparation.log))
    prepared.evaluate(policy)
    later = set(vars(prepared.preparation.log)) - before
    assert not later & {"action_support", "state_basis", "behaviour_policy"}


def test_the_global_random_streams_are_left_alone(drift, policies, quick, reloaded):
    def states():
        numpy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), numpy[1].tolist(), numpy[2:], torch.get_rng_state().tolist()

    before = states()
    reloaded(prepare(drift, 0.9, **quick)).evaluate(policies["random"])
    assert states() == before


@pytest.mark.parametrize("simulator", [False, True])
def test_a_checkpointed_comparison_that_gains_a_policy_keeps_the_others(
    drift, quick, here, tmp_path, simulator
):
    compare = partial(
        compare_policies, gamma=0.9, checkpoint=tmp_path, simulator=simulator, **quick
    )
    fits, tables = [], []
    for count in (3, 4, 5):
        here.fits = 0
        tables.append(compare(drift, {str(i): toys.constant(i / 10) for i in range(count)}).results)
        fits.append(here.fits)
    assert fits == [3, 1, 1]
    assert tables[0].items() <= tables[1].items() <= tables[2].items()


def test_a_prepared_log_resumes_only_from_results_that_it_would_give(drift, quick, here, tmp_path):
    policies, quick = {"a": toys.constant(0.1)}, quick | {"simulator": False}
    compare_policies(drift, policies, 0.9, checkpoint=tmp_path, **quick)
    prepared = prepare(drift, 0.9, **quick)
    expected = prepared.evaluate(policies["a"])
    for left in (1, 0):
        here.fits = 0
        assert prepared.compare(policies, checkpoint=tmp_path).results["a"] == expected
        assert here.fits == left


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 1.5}, "`gamma` is 1.5"),
        ({"gamma": 1}, "no row of the log is `terminated`"),
        ({"horizon": 0}, "`horizon` is 0"),
        ({"level": 95}, "`level` is 95"),
        ({"seed": -1}, "`seed` is -1"),
        ({"method": "magic"}, "`method` is 'magic'"),
        ({"n_jobs": 0}, "`n_jobs` is 0"),
        ({"backtest": "yes"}, "`backtest` is 'yes'"),
        ({"overrule": "nothing"}, "nothing"),
        ({"table": True}, "needs discrete actions"),
        ({"stepz": 3}, "`stepz` is not a setting"),
    ],
)
def test_bad_options_are_refused_before_training(drift, here, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(drift, **{"gamma": 0.9} | options)
    assert here.simulators == 0


def test_a_bad_policy_is_refused_before_training_and_spoils_nothing(drift, quick, here):
    prepared, good = prepare(drift, 0.9, simulator=False, **quick), toys.constant(0.1)
    expected, here.fits = prepared.evaluate(good), 0
    for call in (
        prepared.check,
        prepared.evaluate,
        lambda pi: prepared.compare({"a": good, "b": pi}),
    ):
        with pytest.raises(ValueError, match="NaN"):
            call(toys.constant(np.nan))
    with pytest.raises(ValueError, match="must map names to policies"):
        prepared.compare([good])
    assert here.fits == 0
    assert prepared.evaluate(good) == expected


def test_a_mapped_log_stays_mapped_and_needs_no_other_file(
    drift, quick, tmp_path, reloaded, monkeypatch
):
    monkeypatch.setattr(arrays, "SPILL_BYTES", 1000)
    drift.save(path := tmp_path / "log.specope")
    assert arrays.is_mapped(load_dataset(path).observations)
    prepared = prepare(path, 0.9, **quick)
    expected = prepared.evaluate(toys.constant(0.1))
    loaded = reloaded(prepared)
    del prepared
    path.unlink()
    assert arrays.is_mapped(loaded.preparation.log.dataset.observations)
    result = loaded.evaluate(toys.constant(0.1))
    assert (result, result.provenance.log) == (expected, "log.specope")
