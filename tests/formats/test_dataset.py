"""`Dataset` on what users bring."""

import copy
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from formats.logs import assert_holds, assert_same, expected, sample
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from specope.data import DataError, Dataset, arrays, as_dataset, tree


def arguments(*without, **changes):
    log = expected("cartpole")
    return {key: value for key, value in log.items() if key not in ("step", *without)} | changes


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x,
        torch.as_tensor,
        lambda x: torch.tensor(x, requires_grad=x.dtype.kind == "f"),
        lambda x: list(torch.as_tensor(x)),
        list,
        tuple,
        lambda x: x[:, None] if x.ndim == 1 else x,
        pd.DataFrame,
        lambda x: pd.Series(list(x), index=range(len(x), 0, -1)),
        lambda x: x.astype(x.dtype.newbyteorder()),
        np.asfortranarray,
        np.ma.array,
    ],
)
def test_any_kind_of_column_gives_the_same_log(convert):
    assert_holds(Dataset(**tree.tree_map(convert, arguments())), "cartpole")


@pytest.mark.parametrize("without", [("episode_id",), ("truncated",), ()])
def test_successors_come_from_the_same_episode_only(without):
    dataset = Dataset(**arguments("next_observations", *without))
    assert_holds(dataset, "cartpole", has_final=False)
    assert (len(dataset), dataset.n_dropped) == (108, 2)


def test_both_flags_mean_a_true_ending():
    dataset = Dataset([0, 1, 2], [0, 0, 0], [1, 1, 1], None, [0, 0, 1], [0, 0, 1])
    assert dataset.terminated.tolist() == [False, False, True]
    assert not dataset.truncated.any()
    assert dataset.episode_returns(0.9) == pytest.approx([2.71])


def test_every_one_step_episode_is_used():
    dataset = Dataset(np.arange(50), np.ones(50, int), np.ones(50), terminated=np.ones(50))
    assert (len(dataset), dataset.n_episodes) == (50, 50)
    assert dataset.initial_observations.tolist() == list(range(50))


def test_a_dropped_one_step_episode_still_gives_a_start():
    dataset = Dataset([7, 0, 1], [0, 0, 0], [1, 1, 1], None, [0, 0, 1], [1, 0, 0])
    assert dataset.initial_observations.tolist() == [7, 0]
    assert dataset.initial_episode.tolist() == [-1, 0]


def test_a_last_row_that_only_holds_the_final_observation_is_not_a_start():
    nan = np.nan
    dataset = Dataset(
        [0, 1, 2, 10, 11],
        [1, 0, nan, 1, nan],
        [1, 2, nan, 3, nan],
        terminated=[0, 1, 0, 0, 0],
        truncated=[0, 0, 0, 1, 0],
        episode_id=[0, 0, 0, 1, 1],
        action_space=spaces.Discrete(2),
    )
    assert dataset.initial_observations.tolist() == [0, 10]
    assert dataset.next_observations.tolist() == [1, 2, 11]
    assert dataset.episode_returns(1).tolist() == [3]


def test_an_id_that_spans_several_episodes_is_split_with_a_note():
    dataset = Dataset(**arguments(episode_id=np.zeros(110)))
    assert dataset.n_episodes == 6
    assert "Row 14 ends an episode" in dataset.notes[0]


def test_padding_after_an_ending_is_refused():
    with pytest.raises(DataError, match=r"Row 1 .* padding"):
        Dataset([0, 1, 1, 1], [0] * 4, [1, 1, 0, 0], None, [0, 1, 1, 1], episode_id=[0] * 4)


def test_no_flags_mean_one_trajectory_and_say_so():
    dataset = Dataset([0, 1, 2], [0, 1, 0], [1, 2, 3])
    assert dataset.next_observations.tolist() == [1, 2]
    assert dataset.initial_observations.tolist() == [0]
    assert "one unbroken trajectory" in dataset.notes[0]


def test_shuffled_rows_put_the_starts_in_doubt_unless_they_are_given():
    log = tree.take(arguments("episode_id"), np.random.default_rng(0).permutation(110))
    assert "initial_observations" in Dataset(**log).notes[0]
    dataset = Dataset(**log, initial_observations=[0, 0, 0, 0])
    assert dataset.notes == ()
    assert dataset.initial_observations.shape == (1, 4)
    assert dataset.initial_observations.dtype == np.float32
    assert dataset.initial_episode is None
    assert not len(dataset.episode_returns(1))


def test_the_episodes_own_starts_stay_tied_when_given():
    starts = sample().initial_observations
    assert_same(Dataset(**arguments(initial_observations=starts)), sample())


Parts = namedtuple("Parts", "position goal")


@pytest.mark.parametrize("pack", [lambda a, b: {"b": a, "a": b}, lambda *x: x, Parts])
@pytest.mark.parametrize("by_row", [False, True])
def test_observations_keep_their_parts(pack, by_row):
    position, goal = np.arange(5), np.ones((5, 2), np.uint8)
    states = list(map(pack, position, goal)) if by_row else pack(position, goal)
    dataset = Dataset(states, [0] * 5, [0] * 5, states, [1] * 5, initial_observations=states)
    for found in (dataset.observations, dataset.next_observations, dataset.initial_observations):
        assert repr(found) == repr(pack(position, goal))


def test_leaves_do_not_depend_on_the_order_of_keys():
    assert tree.leaves({"b": 1, "a": (2, 3)}) == tree.leaves({"a": (2, 3), "b": 1}) == [2, 3, 1]
    assert list(tree.unflatten({"b": 0, "a": 0}, [1, 2]).items()) == [("b", 2), ("a", 1)]


def test_filler_after_a_termination_is_allowed_and_nothing_given_is_changed():
    log = {"observations": np.array([3, 4]), "next_observations": np.array([4, np.nan])}
    log |= {"actions": np.array([0, 1]), "rewards": np.ones(2), "episode_id": np.array([9, 9])}
    log |= {"terminated": np.array([False, True]), "truncated": np.array([False, True])}
    before = copy.deepcopy(log)
    dataset = Dataset(**log)
    assert dataset.next_observations.tolist() == [4, 4]
    assert dataset.next_observations.dtype == dataset.observations.dtype == np.int64
    tree.tree_map(np.testing.assert_array_equal, log, before)


def test_none_is_filler_after_a_termination_only():
    log = ([[0, 1], [1, 2]], [0, 0], [1, 1], [[1, 2], None])
    assert Dataset(*log, [0, 1]).next_observations.tolist() == [[1, 2], [1, 2]]
    with pytest.raises(DataError, match=r"`next_observations` .* row 1"):
        Dataset(*log, [0, 0])


def test_next_observations_are_never_rounded_to_fit():
    dataset = Dataset([0, 1], [0, 0], [0, 0], [0.5, 1.5], [0, 1])
    assert dataset.next_observations.tolist() == [0.5, 1.5]
    assert dataset.observations.dtype == float


@pytest.mark.parametrize(
    ("actions", "space", "n_actions", "shape"),
    [
        ([0, 2], None, 3, (2,)),
        ([True, False], None, 2, (2,)),
        ([[0.0], [1.0]], spaces.Discrete(4), 4, (2,)),
        ([1, 2], spaces.Discrete(3, start=1), 4, (2,)),
        ([0.5, -1.0], None, None, (2, 1)),
        ([[0, -1], [1, 1]], spaces.Box(-1, 1, (2,)), None, (2, 2)),
    ],
)
def test_the_kind_of_action_follows_the_dtype_or_the_space(actions, space, n_actions, shape):
    dataset = Dataset([0, 1], actions, [0, 0], terminated=[0, 1], action_space=space)
    assert (dataset.n_actions, dataset.actions.shape) == (n_actions, shape)
    assert dataset.actions.dtype == (float if n_actions is None else np.int64)
    assert dataset.actions.ravel().tolist() == np.ravel(actions).tolist()


def test_whole_floats_stay_continuous_with_a_note():
    dataset = as_dataset(arguments(actions=expected("cartpole")["actions"] * 1.0))
    assert not dataset.discrete
    assert "pass them as integers" in dataset.notes[0]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("field", [*arguments("episode_id")])
def test_a_missing_number_is_named_with_its_row(field, value, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 64)
    column = arguments()[field].astype(float)
    column[17] = value
    with pytest.raises(ValueError, match=f"`{field}` has .* in row 17"):
        Dataset(**arguments(**{field: column}))


def spoiled(value, fill=0):
    return [value if row == 17 else fill for row in range(110)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": []}, "empty"),
        ({"rewards": None}, "`rewards` must be an array"),
        ({"rewards": np.ones((110, 2))}, "`rewards` has shape"),
        ({"rewards": spoiled(None)}, "`rewards` has NaN in row 17"),
        ({"rewards": pd.Series(spoiled(None), dtype="Int64")}, "`rewards` has NaN in row 17"),
        ({"rewards": np.ma.masked_equal(spoiled(1), 1)}, "`rewards` has NaN in row 17"),
        ({"rewards": np.ones(110, complex)}, "not real numbers"),
        ({"actions": np.zeros(109, int)}, "`actions` has 109 rows but `rewards` has 110"),
        ({"actions": spoiled(-1)}, "-1 in row 17.*Renumber"),
        ({"actions": spoiled(10**12)}, "row 17.*Renumber"),
        ({"actions": spoiled("left")}, "`actions` is text, but has '0' in row 0"),
        ({"actions": np.zeros((110, 2), int)}, "one integer a step"),
        ({"actions": spoiled(0.5), "action_space": spaces.Discrete(2)}, "0.5 in row 17"),
        ({"actions": spoiled(2), "action_space": spaces.Discrete(2)}, "2 in row 17"),
        ({"action_space": spaces.Discrete(2, start=-1)}, "action = 1 in row"),
        ({"action_space": spaces.MultiDiscrete([2, 2])}, "needs 2 number"),
        ({"action_space": spaces.Box(-1, 1, (3,))}, r"shape \(3,\)"),
        ({"action_space": 2}, "gymnasium's Discrete, Box"),
        ({"observations": spoiled([1], [1, 2])}, r"\(1,\) in row 17"),
        ({"observations": {"goal": spoiled(np.nan)}}, "`observations/goal` has NaN in row 17"),
        ({"observations": spoiled({"b": 0}, {"a": 0})}, "other parts in row 17"),
        ({"observations": {}}, "no parts"),
        ({"observations": {"a": np.ones(110)}}, "`next_observations` must have the structure"),
        ({"next_observations": np.ones((110, 3))}, "`next_observations` has shape"),
        ({"next_observations": np.ones((9, 4))}, "`next_observations` has 9 rows"),
        ({"terminated": spoiled(2)}, "`terminated` has 2 in row 17"),
        ({"episode_id": spoiled(None, "a")}, "`episode_id` is missing.* row 17"),
        ({"episode_id": spoiled(np.nan)}, "`episode_id` is missing.* row 17"),
        ({"initial_observations": np.ones((0, 4))}, "`initial_observations` is empty"),
        ({"initial_observations": [[np.nan] * 4]}, "`initial_observations` has NaN"),
        ({"is_first": np.zeros(110)}, "Pass `initial_observations`"),
        ({"next_observations": None, "terminated": None, "truncated": [1] * 110}, "Row 0|No row"),
        ({"truncatd": spoiled(1), "truncated": None}, "truncatd"),
    ],
)
def test_bad_input_names_the_field(changes, message):
    with pytest.raises(DataError, match=message):
        as_dataset(
            {k: v for k, v in arguments(**changes).items() if k != "truncated" or v is not None}
        )


def test_an_observation_that_holds_itself_is_refused():
    states = {}
    states["again"] = states
    with pytest.raises(DataError, match="nested deeper"):
        Dataset(states, [0], [0])


@pytest.mark.parametrize("without", [(), ("next_observations",)])
def test_mapped_arrays_are_not_brought_into_memory(tmp_path, monkeypatch, without):
    monkeypatch.setattr(arrays, "SPILL_BYTES", 100)
    mapped = {}
    for name, value in arguments(*without).items():
        np.save(tmp_path / name, value)
        mapped[name] = np.load(tmp_path / f"{name}.npy", mmap_mode="r")
    dataset = Dataset(**mapped)
    assert_holds(dataset, "cartpole", has_final=not without)
    for name in ("observations", "next_observations", "actions", "rewards"):
        assert arrays.is_mapped(getattr(dataset, name))
        assert without or np.shares_memory(getattr(dataset, name), mapped[name])


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.lists(st.sampled_from("abcd"), min_size=1, max_size=30), st.sets(st.sampled_from("abcd")))
def test_interleaved_episodes_match_a_plain_loop(ids, ending):
    n = len(ids)
    rows = {key: [i for i in range(n) if ids[i] == key] for key in ids}
    terminated = [ids[i] in ending and i == rows[ids[i]][-1] for i in range(n)]
    following = {a: b for own in rows.values() for a, b in zip(own, [*own[1:], None], strict=True)}
    kept = [i for i in range(n) if terminated[i] or following[i] is not None]
    log = (range(n), [0] * n, range(n), None, terminated)
    if not kept:
        with pytest.raises(DataError, match="No row has a known successor"):
            Dataset(*log, episode_id=ids)
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "CHUNK_BYTES", 32)
        dataset = Dataset(*log, episode_id=ids)
        returns = dataset.episode_returns(0.5)
    order = list(dict.fromkeys(ids[i] for i in kept))
    assert dataset.observations.tolist() == kept
    assert dataset.next_observations.tolist() == [following[i] or i for i in kept]
    assert dataset.episode_id.tolist() == [order.index(ids[i]) for i in kept]
    assert dataset.initial_observations.tolist() == [own[0] for own in rows.values()]
    assert dataset.initial_episode.tolist() == [order.index(k) if k in order else -1 for k in rows]
    assert (dataset.terminated | dataset.truncated).sum() == len(order)
    whole = [sum(r * 0.5**t for t, r in enumerate(rows[k])) for k in order if k in ending]
    assert returns == pytest.approx(whole)
