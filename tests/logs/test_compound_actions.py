"""Actions of several parts go through every method, in the form in which they were logged."""

import numpy as np
import pytest
from formats.logs import DATA
from gymnasium import spaces
from logs.named_toys import switch_in

import specope
from specope.data.tree import take
from specope.ope import METHODS
from specope.ope.inputs import ActionCoder

QUICK = {"simulator": False, "n_fits": 2, "steps": 10, "min_iterations": 2, "max_iterations": 4}
AMOUNT = spaces.Box(-1, 1, (1,))
# The space, the part that is Switch's action, and an action that sets it.
CASES = {
    "start below 0": (spaces.Discrete(3, start=-1), lambda a: a == -1, -1),
    "start above 0": (spaces.Discrete(3, start=5), lambda a: a == 6, 6),
    "few": (spaces.MultiDiscrete([2, 3], start=[0, 1]), lambda a: a[:, 1] == 2, [0, 2]),
    "many": (spaces.MultiDiscrete([4] * 4), lambda a: a[:, 2] == 1, [0, 3, 1, 2]),
    "tuple": (
        spaces.Tuple([spaces.Discrete(2), spaces.MultiBinary(2)]),
        lambda a: a[0],
        (1, [0, 1]),
    ),
    "mixed": (
        spaces.Dict(dose=AMOUNT, drug=spaces.Discrete(3)),
        lambda a: a["drug"] == 1,
        {"dose": [0.2], "drug": 1},
    ),
}


def repeated(action, n):
    if isinstance(action, dict):
        return {key: repeated(part, n) for key, part in action.items()}
    if isinstance(action, tuple):
        return tuple(repeated(part, n) for part in action)
    return np.array([action] * n)


def problem(name):
    space, lever, action = CASES[name]
    return switch_in(space, lever), lambda states: repeated(action, len(states))


@pytest.mark.parametrize("name", CASES)
def test_the_value_and_a_saved_q(name, tmp_path):
    log, policy = problem(name)
    result = specope.evaluate_policy(log, policy, 0.9, **QUICK)
    assert result.value == pytest.approx(9, rel=0.03)
    result.save(tmp_path / "result")
    states, actions = log.observations[:50], take(log.logged_actions(), slice(50))
    wanted = states[:, 0] + 0.9 * (9 + CASES[name][1](actions))
    for own in (result, specope.load_result(tmp_path / "result")):
        assert own.q(states, actions) == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize("name", ["start below 0", "tuple"])
@pytest.mark.parametrize("method", ["lstd", "model", "wdr"])
def test_numbered_combinations_in_other_methods(name, method):
    assert method in METHODS
    result = specope.evaluate_policy(*problem(name), 0.9, method=method)
    assert result.value == pytest.approx(9, rel=0.03)


def test_twenty_levers_take_twenty_columns():
    log = switch_in(spaces.MultiBinary(20), lambda actions: actions[:, 7])
    assert log.actions.shape[1] == ActionCoder.fit(log).width == 20
    result = specope.evaluate_policy(log, lambda states: np.ones((len(states), 20), int), 0.9)
    assert result.value == pytest.approx(9, rel=0.03)


def test_a_value_of_a_part_that_was_never_logged_is_doubted():
    log, policy = problem("many")
    fields = log.arguments()
    fields["actions"][fields["actions"][:, 3] == 2, 3] = 3
    result = specope.evaluate_policy(specope.Dataset(**fields), policy, 0.9, **QUICK)
    assert not result.reliable
    assert any("action[3]" in text for text in result.warnings)


def stored_log():
    """What tests/data/stored-v2/compound.specope holds."""
    space = spaces.Dict(
        dose=AMOUNT, levers=spaces.MultiBinary(2), shift=spaces.Discrete(3, start=-1)
    )
    actions = {"dose": [[0.5], [-1]], "levers": [[0, 1], [1, 1]], "shift": [-1, 1]}
    return specope.Dataset([0, 1], actions, [0, 1], terminated=[0, 1], action_space=space)


@pytest.mark.parametrize("suffix", [".specope", ".npz", ".hdf5", ".csv", ".parquet", ""])
def test_compound_actions_are_stored(suffix, tmp_path):
    logs = [stored_log(), problem("start below 0")[0], problem("tuple")[0]]
    for number, log in enumerate(logs):
        log = log.select_episodes([0])
        specope.data.write_dataset(log, path := tmp_path / f"log{number}{suffix}")
        found = specope.load_dataset(path)
        assert (found.action_space, found.actions.tolist()) == (
            log.action_space,
            log.actions.tolist(),
        )


def test_those_of_version_2_still_open():
    found = specope.load_dataset(DATA / "stored-v2/compound.specope")
    assert found.action_space == stored_log().action_space
    assert found.actions.tolist() == [[0.5, 0, 1, -1], [-1, 1, 1, 1]]
