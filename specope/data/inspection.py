"""What a log holds, and what in it looks wrong."""

import itertools
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from specope.data import arrays, names, oddities
from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.loading import as_dataset
from specope.data.tree import leaves, named_leaves
from specope.support.text import joined, printable

__all__ = ["Inspection", "Spread", "inspect_dataset"]

_COLUMNS_SHOWN = 30


@dataclass(frozen=True)
class Spread:
    """The size, mean and range of some numbers."""

    count: int
    mean: float
    min: float
    median: float
    max: float

    @classmethod
    def of(cls, values: Array) -> Self:
        """Summarise at least one number."""
        figures = (values.mean(dtype=np.float64), values.min(), np.median(values), values.max())
        return cls(len(values), *map(float, figures))

    def __str__(self) -> str:
        if self.min == self.max:
            return f"always {self.min:.6g}"
        return f"mean {self.mean:.4g}, median {self.median:.4g}, {self.min:.6g} to {self.max:.6g}"


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """A description of a log. Made by `inspect_dataset`.

    Attributes:
        dropped: The rows left out because they have no known successor.
        terminated: The number of episodes that ended the task.
        truncated: The number of episodes that were cut off.
        outcomes: The further outcomes, by name.
        returns: Each episode's plain sum of rewards, whether or not it was cut off.
        complete_returns: The returns, discounted by `gamma`, of the episodes that run from a start
            to a termination; None if there are none.
        observations: The dtype, shape, least and greatest value of each part.
        columns: For each named column, its least and greatest value or the counts of its labels.
        action_names: What each discrete action, or each number of another, is called; None if the
            log does not say.
        action_counts: How often each discrete action was taken; None if actions are continuous.
        action_ranges: The least and greatest value of each number of a continuous action.
        notes: What was assumed while loading.
        warnings: What looks suspicious.
        findings: The `name`, `message` and `serious` of each finding of `check_log`, if given.
    """

    transitions: int
    episodes: int
    start_states: int
    dropped: int
    terminated: int
    truncated: int
    episode_lengths: Spread
    rewards: Spread
    outcomes: dict[str, Spread] = field(default_factory=dict)
    returns: Spread
    gamma: float
    complete_returns: Spread | None
    observations: dict[str, dict[str, Any]]
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)
    action_names: list[str] | None = None
    action_counts: list[int] | None
    action_ranges: list[list[float]] | None
    notes: list[str]
    warnings: list[str]
    findings: list[dict[str, Any]] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values, ready for JSON."""
        return asdict(self)

    def summary(self) -> str:
        """The description as a few lines of text."""
        dropped = f" ({self.dropped:,} rows with no successor left out)" if self.dropped else ""
        complete = "none run from a start to a termination"
        if self.complete_returns is not None:
            count = self.complete_returns.count
            complete = f"{count:,}, with return at gamma {self.gamma:g}: {self.complete_returns}"
        hidden = len(self.columns) - _COLUMNS_SHOWN
        rows = [
            ("transitions", f"{self.transitions:,}{dropped}"),
            ("episodes", f"{self.episodes:,}, with {self.start_states:,} start states"),
            ("endings", f"{self.terminated:,} terminated, {self.truncated:,} truncated"),
            ("episode lengths", str(self.episode_lengths)),
            ("rewards", str(self.rewards)),
            *((f"outcome {printable(name):.30}", str(own)) for name, own in self.outcomes.items()),
            ("returns as logged", str(self.returns)),
            ("complete episodes", complete),
            *(
                (name, "{dtype} {shape}, {min:.4g} to {max:.4g}".format(**part))
                for name, part in self.observations.items()
            ),
            *(
                (f"  {printable(name):.30}", _column(column))
                for name, column in list(self.columns.items())[:_COLUMNS_SHOWN]
            ),
            *([("  ...", f"{hidden:,} more columns")] if hidden > 0 else []),
            ("actions", self._actions()),
        ]
        found = self.findings or []
        serious = [finding for finding in found if finding["serious"]]
        if self.findings is not None:
            verdict = f"{len(serious)} serious, so no result from this log will be reliable"
            rows.append(("checks", verdict if serious else "nothing serious"))
        width = max(len(label) for label, _ in rows)
        lines = [f"{label:<{width}}  {text}" for label, text in rows]
        lines += ["serious ({name}): {message}".format(**finding) for finding in serious]
        lines += [f"warning: {text}" for text in self.warnings]
        lines += ["note ({name}): {message}".format(**f) for f in found if not f["serious"]]
        return "\n".join(lines + [f"note: {text}" for text in self.notes])

    def __str__(self) -> str:
        return self.summary()

    def _actions(self) -> str:
        if self.action_counts is None:
            spans = [f"{low:.4g} to {high:.4g}" for low, high in self.action_ranges or ()]
            if self.action_names is None:
                return f"continuous: {joined(spans)}"
            return joined(
                [f"{n}: {span}" for n, span in zip(self.action_names, spans, strict=True)]
            )
        counts = [
            f"{action}: {count:,} ({count / self.transitions:.0%})"
            for action, count in zip(
                self.action_names or itertools.count(), self.action_counts, strict=False
            )
        ]
        return f"discrete, with counts {joined(counts)}"


def inspect_dataset(
    source: Any, gamma: float = 1.0, findings: Iterable[Any] | None = None
) -> Inspection:
    """Count a log's episodes, endings, returns and actions, and list anything suspicious.

    Args:
        source: A `Dataset`, or whatever `load_dataset` takes.
        gamma: The discount for the returns of the complete episodes.
        findings: Those of `specope.check_log`, to be shown too. They take the place of the rougher
            warnings on time limits, constant rewards and copies.
    """
    log = as_dataset(source)
    complete = log.episode_returns(gamma)
    lengths = np.bincount(log.episode_id)
    parts = dict(named_leaves(log.observations, "observations"))
    ranges = {name: (leaf.min(axis=0), leaf.max(axis=0)) for name, leaf in parts.items()}
    counts = np.bincount(log.actions, minlength=log.n_actions or 0) if log.discrete else None
    spans = None if log.discrete else np.c_[log.actions.min(axis=0), log.actions.max(axis=0)]
    called = _action_names(log)
    return Inspection(
        transitions=len(log),
        episodes=log.n_episodes,
        start_states=len(leaves(log.initial_observations)[0]),
        dropped=log.n_dropped,
        terminated=int(log.terminated.sum()),
        truncated=int(log.truncated.sum()),
        episode_lengths=Spread.of(lengths),
        rewards=Spread.of(log.rewards),
        outcomes={name: Spread.of(own) for name, own in (log.outcomes or {}).items()},
        returns=Spread.of(np.bincount(log.episode_id, log.rewards)),
        gamma=float(gamma),
        complete_returns=Spread.of(complete) if len(complete) else None,
        observations={
            name: {
                "dtype": str(parts[name].dtype),
                "shape": list(parts[name].shape[1:]),
                "min": float(low.min()) if low.size else 0.0,
                "max": float(high.max()) if high.size else 0.0,
            }
            for name, (low, high) in ranges.items()
        },
        columns=_columns(log, ranges),
        action_names=called,
        action_counts=None if counts is None else counts.tolist(),
        action_ranges=None if spans is None else spans.tolist(),
        notes=list(log.notes),
        warnings=[
            *(oddities.limit_warnings(log, lengths) if findings is None else ()),
            *oddities.ending_warnings(log),
            *oddities.reward_warnings(log, is_checked=findings is not None),
            *oddities.action_warnings(log, counts, spans, called),
            *oddities.observation_warnings(log, ranges),
            *(oddities.copy_warnings(log, lengths) if findings is None else ()),
        ],
        findings=None if findings is None else [asdict(finding) for finding in findings],
    )


def _action_names(log: Dataset) -> list[str] | None:
    if log.action_name is None and log.action_labels is None and log.action_form is None:
        return None
    if log.n_actions is None:
        return [log.action_part_name(column) for column in range(log.actions.shape[1])]
    return [log.describe_action(action) for action in range(log.n_actions)]


def _columns(log: Dataset, ranges: dict[str, tuple[Array, Array]]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    lows, highs = (np.concatenate([np.ravel(r[side]) for r in ranges.values()]) for side in (0, 1))
    for column, name in enumerate(log.observation_names or ()):
        if (labels := log.categories.get(name)) is None:
            found[name] = {"min": float(lows[column]), "max": float(highs[column])}
            continue
        codes = names.column_of(log.observations, column)
        parts = (codes[part].astype(np.int64) for part in arrays.chunks(codes))
        counts = np.sum([np.bincount(part, minlength=len(labels)) for part in parts], axis=0)
        found[name] = {
            "counts": {str(labels[i]): int(counts[i]) for i in np.argsort(-counts, kind="stable")}
        }
    return found


def _column(column: dict[str, Any]) -> str:
    if "counts" not in column:
        return "{min:.4g} to {max:.4g}".format(**column)
    return joined(
        [f"{printable(label):.30}: {count:,}" for label, count in column["counts"].items()]
    )
