from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import torch
from policies.bound import continuous, discrete

from specope.policies import PolicyError, TablePolicy, greedy

TABLE = np.array([[0.7, 0.3], [0.0, 1.0], [1.0, 0.0]])
STATES = np.array([2, 0, 1, 0])


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.tolist(),
        tuple(map(tuple, TABLE)),
        torch.tensor(TABLE),
        TablePolicy(TABLE),
        dict(enumerate(TABLE)),
        {0: {1: 0.3, 0: 0.7}, 1: {1: 1}, 2: {0: 1}},
        pd.DataFrame(TABLE).iloc[::-1, ::-1],
        pd.DataFrame(TABLE, columns=["left", "right"]),
    ],
)
@pytest.mark.parametrize("states", [STATES, STATES[:, None].astype(np.float32), {"s": STATES}])
def test_tables_of_probabilities(table, states):
    np.testing.assert_allclose(discrete(table).probabilities(states), TABLE[STATES])


@pytest.mark.parametrize(
    "table", [[1, 1, 0], np.array([1.0, 1, 0]), {2: 0, 1: 1, 0: 1}, pd.Series([0, 1, 1], [2, 1, 0])]
)
def test_tables_of_actions(table):
    assert discrete(table).probabilities(STATES)[:, 1].tolist() == [0, 1, 1, 1]
    assert continuous(table).actions(STATES)[:, 0].tolist() == [0, 1, 1, 1]


def test_states_in_several_parts():
    states = (np.array([0, 2]), np.array([True, False]))
    assert continuous(np.arange(6).reshape(3, 2)).actions(states)[:, 0].tolist() == [1, 4]
    for log in (states, np.column_stack(states)):
        assert continuous({(0, 1): 5, (2, 0): 6}).actions(log)[:, 0].tolist() == [5, 6]


def test_the_table_is_a_copy_and_a_default_dict_does_not_grow():
    q = defaultdict(lambda: np.zeros(2), {1: np.array([0.0, 1.0])})
    policy = discrete(greedy(q))
    q[1][0] = 9
    assert policy.probabilities(STATES)[:, 1].tolist() == [0, 0, 1, 0]
    assert list(q) == [1]


def test_only_visited_rows_need_be_probabilities():
    policy = discrete([[0.5, 0.5], [0, 0]])
    assert policy.probabilities(np.array([0])).tolist() == [[0.5, 0.5]]
    with pytest.raises(PolicyError, match=r"sums to 0.*row 2, with observation 1"):
        policy.probabilities(np.array([0, 0, 1]))


@pytest.mark.parametrize(
    ("table", "states", "message"),
    [
        (TABLE, np.array([0, 3]), "state 3"),
        (TABLE, np.array([-1]), "state -1"),
        (TABLE, np.array([0.5]), "state 0.5"),
        (TABLE, np.eye(2), "one integer state"),
        (TABLE, {"a": STATES, "b": STATES}, "no set order"),
        ({0: 1}, STATES, "no entry for state 2"),
        ({0: {"left": 1}}, np.array([0]), "'left', but this log's actions have no labels"),
        ([0.0, 1.0], STATES, "could be one action a state"),
        ([], STATES, "a row for each state"),
        (pd.Series([0, 1], [0, 0]), STATES, "repeats"),
    ],
)
def test_bad_tables(table, states, message):
    with pytest.raises(PolicyError, match=f"^new.*{message}"):
        discrete(table).probabilities(states)
