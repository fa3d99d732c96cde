"""The sample logs, and ways to compare a dataset with what it should hold."""

from pathlib import Path

import numpy as np

from specope.data import Dataset, tree

DATA = Path(__file__).parents[1] / "data"


def expected(name):
    """The transitions of a sample set, as the environment produced them."""
    with np.load(DATA / name / "expected.npz") as file:
        fields = {key: file[key] for key in file.files if "/" not in key}
        for key in sorted(set(file.files) - set(fields)):
            field, part = key.split("/")
            fields.setdefault(field, {})[part] = file[key]
    return fields


def sample(name="cartpole"):
    return Dataset(**{key: value for key, value in expected(name).items() if key != "step"})


def episodes(name="cartpole"):
    """Each episode of a sample set, with `states` for its T + 1 observations."""
    log = expected(name)
    for number in np.unique(log["episode_id"]):
        episode = tree.take(log, log["episode_id"] == number)
        final = tree.take(episode["next_observations"], slice(-1, None))
        yield episode | {"states": tree.concatenate([episode["observations"], final])}


def rlds_steps(episode):
    """An episode as RLDS columns."""
    position = np.arange(len(episode["rewards"]) + 1)
    filler = np.zeros_like(episode["actions"][:1])
    return {
        "observation": episode["states"],
        "action": np.concatenate([episode["actions"], filler]),
        "reward": np.append(episode["rewards"], 0),
        "discount": np.append(1.0 - episode["terminated"], 0),
        "is_first": position == 0,
        "is_last": position == position[-1],
        "is_terminal": np.append(False, episode["terminated"]),
    }


def assert_trees_equal(found, wanted):
    """The same structure, dtypes and values."""
    layout = [tree.tree_map(lambda x: (x.dtype, x.shape), part) for part in (found, wanted)]
    assert layout[0] == layout[1]
    tree.tree_map(np.testing.assert_array_equal, found, wanted)


def assert_holds(dataset, name, *, has_final=True, single_precision=False):
    """The dataset has the rows of a sample set, less those whose successor the format lost."""
    log = expected(name)
    rows = tree.take(log, log["terminated"] | ~log["truncated"] | has_final)
    if single_precision:
        rows["rewards"] = rows["rewards"].astype(np.float32).astype(float)
    for field in ("observations", "actions", "rewards", "terminated"):
        assert_trees_equal(getattr(dataset, field), rows[field])
    known = ~rows["terminated"] | has_final
    assert_trees_equal(
        tree.take(dataset.next_observations, known), tree.take(rows["next_observations"], known)
    )
    starts = tree.take(log["observations"], log["step"] == 0)
    assert_trees_equal(dataset.initial_observations, starts)
    assert dataset.episode_id.tolist() == rows["episode_id"].tolist()
    assert dataset.initial_episode.tolist() == list(range(dataset.n_episodes))
    assert dataset.n_dropped == len(log["rewards"]) - len(dataset)
    assert dataset.notes == ()


def assert_same(found, wanted, *, numbering=True):
    """Two datasets hold the same transitions and start states."""
    fields = "observations actions rewards next_observations terminated initial_observations"
    for field in fields.split() + (["truncated", "episode_id"] if numbering else []):
        assert_trees_equal(getattr(found, field), getattr(wanted, field))
    assert found.n_actions == wanted.n_actions
    if numbering:
        assert np.array_equal(found.initial_episode, wanted.initial_episode)
        assert found.episode_returns(0.9).tolist() == wanted.episode_returns(0.9).tolist()
