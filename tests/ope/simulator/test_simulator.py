"""The simulator's parts, against answers known on paper."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from toys import coin, constant, drift, drift_value, timeouts

from specope import Dataset
from specope.ope import Problem, Settings
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.simulator import GUIDE, Simulator, tuning
from specope.ope.simulator.limits import Limits
from specope.ope.simulator.noise import NeighbourNoise
from specope.ope.simulator.residual import ResidualModel
from specope.ope.simulator.rollouts import roll_out
from specope.parallel import one_thread


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(params=["mixture", "residual"])
def _either_model(request, monkeypatch):
    if request.param == "residual":
        for name, value in {
            "WELL_LEARNED": 0,
            "ROWS_FOR_DEEP": 0,
            "DEEP_WIDTH": 24,
            "LEAST_STEPS": 600,
        }.items():
            monkeypatch.setattr(tuning, name, value)


def simulate(dataset, gamma, *policies):
    log = CodedLog(dataset, gamma, Settings(table=False))
    targets = [TargetPolicy(log, Problem(dataset, pi, gamma)) for pi in policies]
    return log.unit, list(map(Simulator(log, 0, GUIDE).run, targets))


def test_noise_comes_from_nearby_rows_by_each_members_weights():
    rng = np.random.default_rng(0)
    side, slipped = rng.integers(2, size=4000), rng.random(4000) < 0.2
    keys = torch.tensor(10.0 * side[:, None])
    misses = torch.tensor(1.0 * side * slipped)[None, :, None].expand(2, -1, -1)
    noise = NeighbourNoise(keys, misses, np.stack([np.ones(4000), 1 + 3 * slipped]), rng)

    def mean(key, member):
        chance = (np.arange(4000) + 0.5) / 4000
        return noise.draw(torch.full((4000, 1), key).double(), np.full(4000, member), chance).mean()

    assert [mean(1.0, 0), mean(9.0, 0), mean(9.0, 1)] == pytest.approx([0, 0.2, 0.5], abs=0.03)


@pytest.mark.parametrize("error", [0.0, 0.3, 0.6])
def test_a_members_error_and_the_noise_drawn_for_it_add_up_to_the_tasks_noise(error):
    rng = np.random.default_rng(0)
    errors, true_noise = error * rng.normal(size=(2, 20_000, 1)), rng.normal(size=(20_000, 1))
    keys = torch.zeros(20_000, 1)
    noise = NeighbourNoise(keys, torch.tensor(true_noise - errors), np.ones((2, 20_000)), rng)
    drawn = noise.draw(keys, np.zeros(20_000, int), rng.random(20_000))
    assert (errors[0] + drawn).std() == pytest.approx(1, abs=0.03)


@pytest.mark.usefixtures("_either_model")
def test_a_rare_slip_over_an_edge_is_neither_smeared_nor_lost():
    """One step in twenty slips to 1, where the next step ends the episode. Each step pays 1."""
    rng = np.random.default_rng(0)
    on_edge = rng.random(20_000) < 0.05
    now = on_edge + rng.normal(0, 0.01, 20_000)
    following = np.where(on_edge, np.nan, (rng.random(20_000) < 0.05) + rng.normal(0, 0.01, 20_000))
    log = Dataset(
        now, [0] * 20_000, np.ones(20_000), following, on_edge, ~on_edge, initial_observations=[0.0]
    )
    _, (found,) = simulate(log, 0.95, lambda s: np.zeros(len(s), int))
    assert found.rollouts.value == pytest.approx((1 + 0.95 * 0.05) / (1 - 0.95**2), rel=0.06)


@pytest.mark.usefixtures("_either_model")
def test_the_members_disagree_where_the_log_has_not_been():
    log = drift()
    log["rewards"] = log["rewards"] + np.cos(3 * log["actions"][:, 0])
    unit, (near, far) = simulate(Dataset(**log), 0.9, constant(0.2), constant(4.0))
    # The noise of a log this small moves the value by about 0.15.
    assert near.rollouts.value * unit == pytest.approx(
        drift_value(0.2) + 10 * np.cos(0.6), abs=0.45
    )
    assert near.novelty < 1.5
    assert far.novelty > 3


@pytest.mark.usefixtures("_either_model")
def test_a_fall_to_the_side_that_the_log_never_shows_is_not_paid_for_ever():
    """The first column ends an episode beyond -1 or 1, and the log only ever leans to the left.
    The second column ends nothing. Each step pays 1."""
    rng = np.random.default_rng(0)
    now = rng.uniform([-1, -0.3], [0.3, 0.3], (10_000, 2))
    pushes = rng.uniform(-0.1, 0.1, (10_000, 2))
    fell = (now + pushes)[:, 0] < -1
    start = {"initial_observations": [[0.0, 0.0]]}
    log = Dataset(now, pushes, np.ones(10_000), now + pushes, fell, ~fell, **start)
    _, (falls, wanders) = simulate(
        log,
        0.99,
        lambda s: np.tile([0.1, 0.0], (len(s), 1)),
        lambda s: np.c_[-0.05 * s[:, 0], np.full(len(s), 0.1)],
    )
    assert falls.rollouts.value == pytest.approx((1 - 0.99**11) / 0.01, abs=5)
    assert wanders.rollouts.value > 50


@pytest.mark.usefixtures("_either_model")
def test_a_lone_ending_does_not_make_a_cliff_of_every_edge():
    """Only the one row that begins furthest left ends an episode. Each step pays 1, so a policy
    that keeps to the right is worth 10."""
    rng = np.random.default_rng(0)
    now, pushes = rng.uniform(-0.3, 0.3, (4000, 1)), rng.uniform(-0.1, 0.1, (4000, 1))
    now[0], fell = -0.6, np.arange(4000) == 0
    log = Dataset(now, pushes, np.ones(4000), now + pushes, fell, ~fell, initial_observations=[0.2])
    _, (right,) = simulate(log, 0.9, constant(0.1))
    assert right.rollouts.value == pytest.approx(10, abs=0.3)


def test_leaning_on_a_wall_that_the_log_shows_is_no_fall():
    """Beyond -1 ends an episode, and at 0.3 is a wall. The model is told of no wall."""
    rng = np.random.default_rng(0)
    now, pushes = rng.uniform(-1, 0.3, (4000, 1)), rng.uniform(-0.1, 0.1, (4000, 1))
    strays = []
    for wall in (0.3, np.inf):
        then = np.minimum(now + pushes, wall)
        fell = then[:, 0] < -1
        log = CodedLog(Dataset(now, pushes, np.ones(4000), then, fell, ~fell), 0.9, Settings())
        strays.append(Simulator(log, 0, GUIDE)._model.straying(log.state_coder(np.array([[0.6]]))))
    assert np.ravel(strays).tolist() == [0, 1]


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("_either_model", ["residual"], indirect=True)
@pytest.mark.usefixtures("_either_model")
def test_a_saturated_column_stays_at_its_wall(side):
    """Only a strong push moves the gauge, and nothing brings it back. It pays while it is full."""
    rng = np.random.default_rng(0)
    gauge = np.minimum(rng.uniform(0, 5, 4000), 1)
    pushes, (other, then) = rng.uniform(-1, 1, 4000), rng.normal(size=(2, 4000))
    left = gauge - (pushes > 0.9) * rng.uniform(0, 0.2, 4000)
    now, following = np.c_[side * gauge, other], np.c_[side * left, then]
    rest = {"truncated": timeouts(4000, 1), "initial_observations": [[side, 0.0]]}
    log = Dataset(now, pushes[:, None], gauge, following, **rest)
    _, (gentle,) = simulate(log, 0.99, constant(0.0))
    gauges = gentle.visits.states[:, 0]
    assert float(gentle.visits.weights @ gauges.isclose(gauges[0]).float()) > 0.99


@pytest.mark.parametrize("_either_model", ["residual"], indirect=True)
@pytest.mark.usefixtures("_either_model")
def test_a_wall_that_is_met_by_chance_keeps_the_value():
    """A stock loses a demand with a mean of 1, and stops at 0. A coin is tossed beside it."""
    rng = np.random.default_rng(0)

    def step(states, orders):
        stock = np.maximum(states[:, 0] + orders - rng.exponential(size=len(states)), 0)
        return np.c_[stock, rng.random(len(states)) < 0.2]

    now = np.c_[rng.uniform(-2, 8, 8000).clip(0), rng.integers(2, size=8000)]
    orders, states, truth = rng.uniform(0, 1.2, 8000), np.zeros((20_000, 2)), 0.0
    rest = {"truncated": timeouts(8000, 1), "initial_observations": states[:1]}
    log = Dataset(now, orders[:, None], now.sum(1), step(now, orders), **rest)
    for t in range(100):
        truth, states = truth + 0.9**t * states.sum(1).mean(), step(states, 0.6)
    unit, (found,) = simulate(log, 0.9, constant(0.6))
    assert found.rollouts.value * unit == pytest.approx(truth, rel=0.12)


def test_walls_are_the_edges_that_many_rows_reach():
    rng = np.random.default_rng(0)
    free = rng.normal(size=(500, 3))
    states = np.c_[free[:, 0], free[:, 1].clip(max=1), free[:, 2] > 0]
    log = Dataset(states, [0] * 500, np.ones(500), states[::-1], truncated=timeouts(500, 1))
    coder = CodedLog(log, 0.9, Settings()).state_coder
    limits = Limits(coder, coder(states), usual_step=np.ones(3))
    assert np.isfinite(limits.walls).tolist() == [[False, False, True], [False, True, True]]
    expected = np.c_[np.zeros(500), free[:, 1] > 1, np.sign(free[:, 2])]
    np.testing.assert_array_equal(limits.sides(coder(states)), expected)


@pytest.mark.parametrize("_either_model", ["residual"], indirect=True)
@pytest.mark.usefixtures("_either_model")
def test_the_ensemble_takes_over_far_from_the_log_and_is_alike_on_any_threads(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_STEPS", 250)
    monkeypatch.setattr(tuning, "ENSEMBLE_STEPS", 100)
    monkeypatch.setattr(tuning, "MOST_DISAGREEMENT", 0.05)
    dataset = Dataset(**drift())
    log = CodedLog(dataset, 0.9, Settings())

    def run(threads):
        with one_thread():
            simulator = Simulator(log, 0, GUIDE, threads)
            targets = [TargetPolicy(log, Problem(dataset, constant(a), 0.9)) for a in (0.2, 30.0)]
            found = [simulator.run(target, threads=threads).rollouts for target in targets]
            monkeypatch.setattr(tuning, "MOST_DISAGREEMENT", 0.0)
            again = TargetPolicy(log, Problem(dataset, constant(0.2), 0.9))
            found.append(simulator.run(again, threads=threads).rollouts)
            monkeypatch.setattr(tuning, "MOST_DISAGREEMENT", 0.05)
            return found

    near, far, by_ensemble = alone = run(1)
    assert [len(rollouts.returns) for rollouts in alone] == [
        GUIDE.members,
        tuning.ENSEMBLE_MEMBERS,
        tuning.ENSEMBLE_MEMBERS,
    ]
    assert far.disagreement > 10 * near.disagreement
    assert by_ensemble.value * log.unit == pytest.approx(drift_value(0.2), abs=0.3)
    for one, two in zip(alone, run(2), strict=True):
        np.testing.assert_array_equal(one.returns, two.returns)


@pytest.mark.parametrize("hazard", [0.0, 0.03])
def test_thinning_the_rollouts_keeps_their_value_and_their_occupancy(hazard):
    class Exact:
        n_members = 2

        def step(self, rows, members, rng):
            return rows[:, :1], np.ones(len(rows)), rng.random(len(rows)) < hazard

        def straying(self, states):
            return np.zeros(len(states), bool)

        @property
        def limits(self):
            return SimpleNamespace(escapes=self.straying)

        def disagreement(self, rows):
            return np.zeros(len(rows))

    states = np.linspace(0, 1, 100)
    log = Dataset(states, np.arange(100) % 2, np.ones(100), states, truncated=timeouts(100, 1))
    target = TargetPolicy(CodedLog(log, 0.98, Settings(table=False)), Problem(log, coin(0.5), 0.98))
    found = roll_out(Exact(), target, 400_000)
    truth = 1 / (1 - 0.98 * (1 - hazard))
    assert found.value == pytest.approx(truth, abs=3 * found.stderr + 1e-3)
    assert found.stderr < 0.02 * truth
    total = found.visits.weights.sum() / (found.visits.index.unique().numel())
    assert float(total) == pytest.approx(found.value, rel=0.03)


@pytest.mark.parametrize(
    ("step", "rows", "deep"),
    [
        (lambda s: s / 2 + np.random.default_rng(1).normal(0, 0.05, s.shape), 40_000, False),
        (lambda s: np.sin(15 * s * s[:, ::-1]), 40_000, True),
        (lambda s: np.sin(15 * s * s[:, ::-1]), 4_000, False),
    ],
)
def test_the_deep_model_is_for_large_logs_with_more_to_learn(monkeypatch, step, rows, deep):
    monkeypatch.setattr(tuning, "DEEP_STEPS", 0)
    now = np.random.default_rng(0).uniform(-1, 1, (rows, 2))
    log = Dataset(now, [0] * rows, now[:, 0], step(now), truncated=timeouts(rows, 1))
    simulator = Simulator(CodedLog(log, 0.9, Settings()), 0, GUIDE)
    assert isinstance(simulator._model, ResidualModel) == deep


def test_discounts_follow_interleaved_episodes():
    ids, states = [7, 3, 7, 7, 3], [0, 10, 1, 2, 11]
    dataset = Dataset(states, [0] * 5, [1, 2, 4, 8, 8], np.add(states, 1), episode_id=ids)
    log = CodedLog(dataset, 0.5, Settings())
    assert list(log.discounts) == [1, 1, 0.5, 0.25, 0.5]
    assert list(log.returns * log.unit) == [5, 6]


def test_a_policy_that_outlasts_every_logged_episode_is_followed_to_the_end(monkeypatch):
    """Action 0 ends the episode, so logged episodes last 5 steps. Each step pays 1."""
    monkeypatch.setattr(tuning, "LONGEST", 500)
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(4001, 1)), (rng.random(4000) < 0.8).astype(int)
    log = Dataset(
        states[:-1], actions, np.ones(4000), next_observations=states[1:], terminated=actions == 0
    )
    _, (coverage,) = simulate(log, 0.999, coin(1))
    rollouts = coverage.rollouts
    assert rollouts.finished
    assert rollouts.value == pytest.approx(1000, rel=0.15)
    assert 0 < rollouts.tail_error < 100
