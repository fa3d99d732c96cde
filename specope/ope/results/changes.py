"""Where a policy acts differently from whatever made the log."""

from collections.abc import Container
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.ope.results.columns import Column, Columns, columns_of
from specope.support.text import shortened

_MOST_ACTIONS, _MOST_SEGMENTS = 5, 5
# A segment holds at least so many rows, and this share of them.
_LEAST_ROWS, _LEAST_SHARE = 20, 0.01
# The best of very many splits of pure noise explains about so many rows' worth of variance.
_NOISE = 25


@dataclass(frozen=True, kw_only=True)
class Segment:
    """The logged steps that meet some conditions.

    Attributes:
        conditions: In the log's words, such as "severity is 3 or more". There are none
            if the segment is the only one.
        share: Of the logged steps.
        logged: For each of the `actions`, how often it was taken here, or its mean amount.
        policy: The same under the policy.
    """

    conditions: tuple[str, ...]
    share: float
    logged: tuple[float, ...]
    policy: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class ActionChanges:
    """What a policy would do in a sample of the logged states, beside what was done there.

    Attributes:
        actions: The commonest discrete actions, or the parts of a continuous one that change most.
        share: Of the steps, those at which the policy would take another discrete action than the
            logged one. It is None for continuous actions.
        random: Whether the policy acts at random, so that some of that share is chance.
        segments: A partition of the steps, with those that hold the most change first.
        n_rows: The size of the sample.
    """

    actions: tuple[str, ...]
    share: float | None
    random: bool
    segments: tuple[Segment, ...]
    n_rows: int

    @classmethod
    def of(
        cls, dataset: Dataset, observations: Any, actions: Array, answers: Array, *, random: bool
    ) -> Self:
        """For n rows of the log. `answers` are probabilities [n, k], or one draw [n, m]."""
        n, share = len(actions), None
        if dataset.discrete:
            share = 1 - float(answers[np.arange(n), actions].mean())
            random = random or bool((answers.max(1) < 1 - 1e-6).any())
            use = answers.sum(0) + np.bincount(actions, minlength=answers.shape[1])
            shown = _largest(use)
            names = [dataset.describe_action(action) for action in shown]
            logged, scale = (actions[:, None] == shown).astype(float), np.ones(len(shown))
        else:
            scale = np.sqrt(np.vstack([actions, answers]).var(0)) + 1e-300
            shown = _largest(np.square((answers - actions) / scale).sum(0) + 1e-300)
            names = [dataset.action_part_name(part) for part in shown]
            logged, scale = actions[:, shown].astype(float), scale[shown]
        chosen = answers[:, shown]
        change = (chosen - logged) / scale
        columns, categories = dict(columns_of(dataset, observations)), dataset.categories
        leaves = _partition(columns, categories, change)
        leaves.sort(key=lambda leaf: -np.abs(change[leaf.rows].sum(0)).sum())
        segments = tuple(
            Segment(
                conditions=tuple(
                    f"{name} is {_among(columns[name], codes, name in categories)}"
                    for name, codes in allowed.items()
                ),
                share=len(rows) / n,
                logged=tuple(logged[rows].mean(0).tolist()),
                policy=tuple(chosen[rows].mean(0).tolist()),
            )
            for rows, allowed in leaves
        )
        return cls(actions=tuple(names), share=share, random=random, segments=segments, n_rows=n)


def _largest(sizes: Array) -> Array:
    """The places of the few largest that are not 0, in their own order."""
    places = np.argsort(-sizes, kind="stable")[:_MOST_ACTIONS]
    return np.sort(places[sizes[places] > 0])


class _Leaf(NamedTuple):
    """`allowed` holds the codes that the splits so far leave to each of their columns."""

    rows: Array
    allowed: dict[str, Array]


class _Split(NamedTuple):
    """The sum of squares that is explained by parting some `codes` of a column from the rest."""

    explained: float
    name: str
    codes: Array


def _partition(columns: Columns, categorical: Container[str], change: Array) -> list[_Leaf]:
    """The leaves of a small regression tree of `change` [n, m], grown best split first.

    scikit-learn's tree takes longer to import than a tabular evaluation takes to run.
    """
    least = max(_LEAST_ROWS, int(_LEAST_SHARE * len(change)))
    noise = _NOISE * float(change.var(0).sum()) + 1e-9

    def best_split(leaf: _Leaf) -> _Split:
        found = (
            _split(name, column.codes[leaf.rows], change[leaf.rows], name in categorical, least)
            for name, column in columns.items()
        )
        return max(found, key=attrgetter("explained"))

    leaves = [_Leaf(np.arange(len(change)), {})]
    splits = [best_split(leaves[0])] if columns else []
    while splits and len(leaves) < _MOST_SEGMENTS:
        place = int(np.argmax([split.explained for split in splits]))
        if not splits[place].explained > noise:
            break
        (rows, allowed), (_, name, codes) = leaves.pop(place), splits.pop(place)
        before = allowed.get(name, np.arange(len(columns[name].labels)))
        for kept in np.intersect1d(before, codes), np.setdiff1d(before, codes):
            leaves.append(
                _Leaf(rows[np.isin(columns[name].codes[rows], kept)], allowed | {name: kept})
            )
            splits.append(best_split(leaves[-1]))
    return leaves


def _split(name: str, codes: Array, change: Array, is_categorical: bool, least: int) -> _Split:
    """One category against the others, or the numbers up to some code against those above."""
    counts = np.bincount(codes)
    sums = np.column_stack([np.bincount(codes, part - part.mean()) for part in change.T])
    if not is_categorical:
        counts, sums = counts.cumsum(), sums.cumsum(0)
    others = len(codes) - counts
    explained = np.square(sums).sum(1) * len(codes) / np.maximum(counts * others, 1)
    explained[np.minimum(counts, others) < least] = 0
    code = int(explained.argmax())
    return _Split(float(explained[code]), name, np.arange(code if is_categorical else 0, code + 1))


def _among(column: Column, codes: Array, is_categorical: bool) -> str:
    if not is_categorical:
        return column.span(int(codes[0]), int(codes[-1]) + 1)
    others = np.setdiff1d(np.arange(len(column.labels)), codes)
    opening, listed = ("", codes) if len(codes) <= len(others) else ("not ", others)
    return opening + " or ".join(shortened(str(column.labels[code])) for code in listed)
