"""Several logs as one. Their episodes stay apart, and their labels are matched by name."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from specope.data import arrays, catalogue, history, names, unfollowed
from specope.data.arrays import Array
from specope.data.chunking import n_rows
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.record import OPTIONAL_COLUMNS
from specope.data.spaces import space_to_json
from specope.data.tree import Tree, concatenate, leaves, named_leaves, take, tree_map, unflatten


def join_datasets(logs: Sequence[Dataset], titles: Sequence[str] | None = None) -> Dataset:
    """The episodes of all the `logs`, in order. Errors call the logs by their `titles`."""
    if len(logs) == 1:
        return logs[0]
    titles = titles or [f"log {number}" for number in range(len(logs))]
    first, whole = logs[0], object.__new__(Dataset)  # Each part has been checked.
    for log, title in zip(logs, titles, strict=True):
        if difference := _difference(first, log):
            raise DataError(
                f"{title} cannot be joined with {titles[0]}: {difference}. Load each with options "
                "that make them alike, and pass the list of those."
            )
    added = history.added_to(first)
    if any(added):  # Earlier actions are coded by their positions, which may be about to change.
        whole = join_datasets([_unextended(log) for log in logs], titles)
        history.extend_states(whole, *added)
        return whole

    whole.observation_names, whole.action_name = first.observation_names, first.action_name
    whole.categories = {n: _union(log.categories[n] for log in logs) for n in first.categories}
    whole.action_labels = first.action_labels and _union(log.action_labels or () for log in logs)
    relabelled = any(log.action_labels != whole.action_labels for log in logs)
    spaces = [log.action_space for log in logs if log.action_space is not None]
    whole.action_space = spaces[0] if spaces and not relabelled else None
    counts = [len(whole.action_labels or ()), *(log.n_actions or 0 for log in logs)]
    whole.n_actions = max(counts) or None
    whole.n_dropped = sum(log.n_dropped for log in logs)
    whole.ordered_by_ids = all(log.ordered_by_ids for log in logs)
    notes = [note for log in logs for note in log.notes]
    if relabelled:
        notes.append(
            "The logs list different actions, so they are now numbered in the order "
            f"{list(whole.action_labels or ())!s:.200}."
        )

    def column(name: str, convert: Callable[[int, Tree], Tree] = lambda _, rows: rows) -> Tree:
        return _stack([getattr(log, name) for log in logs], convert)

    def states(part: int, rows: Tree) -> Tree:
        return _restate(rows, logs[part], whole)

    def actions(part: int, rows: Array) -> Array:
        return _relabel(rows, logs[part].action_labels, whole.action_labels)

    def episodes(part: int, ids: Array) -> Array:
        return np.where(ids < 0, -1, ids + offsets[part])

    offsets = np.cumsum([0, *(log.n_episodes for log in logs)])
    for name in ("observations", "next_observations", "initial_observations"):
        setattr(whole, name, column(name, states))
    for name in ("rewards", "terminated", "truncated", "_finished"):
        setattr(whole, name, column(name))
    whole.actions, whole.episode_id = column("actions", actions), column("episode_id", episodes)
    for name in OPTIONAL_COLUMNS:
        lacking = [t for log, t in zip(logs, titles, strict=True) if getattr(log, name) is None]
        setattr(whole, name, None if lacking else column(name))
        if 0 < len(lacking) < len(logs):
            notes.append(f"`{name}` was left out, since {lacking[0]} has none.")
    notes += _join_further(logs, whole)
    whole.notes = tuple(dict.fromkeys(notes))

    whole.initial_episode = None
    if all(log.initial_episode is not None for log in logs):
        whole.initial_episode = column("initial_episode", episodes)
    whole.unfollowed = None
    for part, log in enumerate(logs):
        if (lost := log.unfollowed) is not None:
            lost = unfollowed.with_further_columns(whole, lost)._replace(
                observations=states(part, lost.observations),
                actions=actions(part, lost.actions),
                episode_id=episodes(part, lost.episode_id),
                propensities=None if whole.propensities is None else lost.propensities,
            )
            whole.unfollowed = lost.after(whole.unfollowed)
    return whole


def _join_further(logs: Sequence[Dataset], whole: Dataset) -> list[str]:
    """Give `whole` the instruments, outcomes and features that all share. Returns the notes."""

    def stacked(columns: list[Any]) -> Any:
        are_alike = len({np.shape(column)[1:] for column in columns}) == 1
        is_whole = are_alike and all(column is not None for column in columns)
        return _stack(columns, lambda _, rows: rows) if is_whole else None

    listed = dict.fromkeys(name for log in logs for name in log.outcomes or ())
    outcomes = {name: stacked([(log.outcomes or {}).get(name) for log in logs]) for name in listed}
    whole.outcomes = {name: rows for name, rows in outcomes.items() if rows is not None} or None
    whole.instruments = stacked([log.instruments for log in logs])
    whole.action_features = catalogue.joined_features(logs, whole)
    left_out = [f"outcomes/{name}" for name, rows in outcomes.items() if rows is None]
    for name in ("instruments", "action_features"):
        if getattr(whole, name) is None and any(getattr(log, name) is not None for log in logs):
            left_out.append(name)
    return [f"`{name}` was left out, since the logs do not all have the same." for name in left_out]


def _unextended(log: Dataset) -> Dataset:
    plain = copy.copy(log)
    history.extend_states(plain, False, 0)
    return plain


def _difference(first: Dataset, log: Dataset) -> str | None:
    """What keeps two logs from being one, said of the second."""

    def shapes(dataset: Dataset) -> str:
        parts = named_leaves(dataset.observations)
        return ", ".join(f"{path}{list(leaf.shape[1:])}" for path, leaf in parts)

    def kind(dataset: Dataset) -> str:
        if dataset.action_labels is not None:
            return f"{'numbers' if names.are_numbers(dataset.action_labels) else 'text'} as labels"
        return "discrete" if dataset.discrete else f"continuous of size {dataset.actions.shape[1]}"

    ours, theirs = first.observation_names, log.observation_names
    if (ours is None) != (theirs is None):
        return "only one of them names its columns"
    if differing := sorted(set(ours or ()) ^ set(theirs or ())):
        return f"only one of them has the columns {differing!s:.200}"
    if differing := sorted(first.categories.keys() ^ log.categories.keys()):
        return f"only one of them has categories in {differing!s:.200}"
    if shapes(first) != shapes(log):
        return f"its observations are {shapes(log):.200}, not {shapes(first):.200}"
    if ours != theirs and len(leaves(log.observations)) > 1:
        return "its columns are in another order"
    if kind(first) != kind(log):
        return f"its actions are {kind(log)}, not {kind(first)}"
    spaces = [dataset.action_space for dataset in (first, log)]
    spaces_matter = first.action_form or log.action_form or None not in spaces
    if spaces_matter and not log.action_labels and _spec(spaces[0]) != _spec(spaces[1]):
        return f"its `action_space` is {spaces[1]!s:.100}, not {spaces[0]!s:.100}"
    return None


def _spec(space: Any) -> str:
    return str(space_to_json(space))  # As text, so that the order of a Dict's keys counts.


def _union(lists: Iterable[names.Labels]) -> names.Labels:
    """Sorted if each list is, and otherwise in the order in which the labels turn up."""
    lists = list(dict.fromkeys(lists))
    union: Any = tuple(dict.fromkeys(label for labels in lists for label in labels))
    comparable = len({isinstance(label, str) for label in union}) == 1
    in_order = comparable and all(list(labels) == sorted(labels) for labels in lists)
    return tuple(sorted(union)) if in_order else union


def _relabel(positions: Array, old: names.Labels | None, labels: names.Labels | None) -> Array:
    if old is None or labels is None or old == labels[: len(old)]:
        return positions
    place = {label: position for position, label in enumerate(labels)}
    # The observation after an ending may hold any filler.
    return np.array([place[label] for label in old]).take(positions.astype(np.int64), mode="clip")


def _restate(rows: Tree, log: Dataset, whole: Dataset) -> Tree:
    """Observations of `log`, with the columns and the categories of the `whole`."""
    present, wanted = log.observation_names or (), whole.observation_names or ()
    if present != wanted:
        order = [present.index(name) for name in wanted]
        rows = tree_map(lambda a: a.reshape(len(a), -1)[:, order].reshape(a.shape), rows)
    if changed := [
        name for name in log.categories if log.categories[name] != whole.categories[name]
    ]:
        largest = np.min_scalar_type(max(len(whole.categories[name]) for name in changed))
        rows = tree_map(lambda leaf: leaf.astype(np.promote_types(leaf.dtype, largest)), rows)
    for name in changed:
        column = names.column_of(rows, wanted.index(name))
        column[:] = _relabel(column, log.categories[name], whole.categories[name])
    return rows


def _stack(trees: list[Tree], convert: Callable[[int, Tree], Tree]) -> Tree:
    """The converted rows of all the trees, a chunk at a time. A large result is on disk."""
    heads = concatenate([convert(part, take(tree, slice(1))) for part, tree in enumerate(trees)])
    n, start = sum(map(n_rows, trees)), 0
    columns = [arrays.allocate((n, *leaf.shape[1:]), leaf.dtype) for leaf in leaves(heads)]
    for part, tree in enumerate(trees):
        for rows in arrays.chunks(max(leaves(tree), key=lambda leaf: leaf.nbytes)):
            block = leaves(convert(part, take(tree, rows)))
            for column, values in zip(columns, block, strict=True):
                column[start : start + len(values)] = values
            start += len(block[0])
    return unflatten(heads, columns)
