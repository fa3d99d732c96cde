"""What a log holds, and what in it looks wrong."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from specope.data import arrays, names
from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.loading import as_dataset
from specope.data.tree import leaves, named_leaves
from specope.support.text import printable

__all__ = ["Inspection", "Spread", "inspect_dataset"]

_RARE_SHARE = 0.01  # Of the count that an action would have if all were equally common.
_OUTLIER_FACTOR = 100
_SHOWN = 12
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
                return f"continuous: {_some(spans)}"
            return _some([f"{n}: {span}" for n, span in zip(self.action_names, spans, strict=True)])
        counts = [
            f"{action}: {count:,} ({count / self.transitions:.0%})"
            for action, count in zip(
                self.action_names or itertools.count(), self.action_counts, strict=False
            )
        ]
        return f"discrete, with counts {_some(counts)}"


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
            *(_limit_warnings(log, lengths) if findings is None else ()),
            *_ending_warnings(log),
            *_reward_warnings(log, is_checked=findings is not None),
            *_action_warnings(log, counts, spans, called),
            *_observation_warnings(log, ranges),
            *(_copy_warnings(log, lengths) if findings is None else ()),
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
    return _some(
        [f"{printable(label):.30}: {count:,}" for label, count in column["counts"].items()]
    )


def _some(items: Any) -> str:
    more = f" and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return ", ".join(map(str, items[:_SHOWN])) + more


def _limit_warnings(log: Dataset, lengths: Array) -> Iterator[str]:
    ended = lengths[log.episode_id[log.terminated]]
    longest = int(lengths.max())
    at_limit = int((ended == longest).sum())
    # Lengths that arise by chance thin out towards the longest; a time limit piles them up there.
    if longest > 1 and at_limit >= 3 and at_limit > 2 * (lengths == longest - 1).sum():
        yield (
            f"{at_limit:,} of {len(ended):,} terminated episodes end after exactly {longest:,} "
            "steps, and none runs longer. If that is a time limit on the recording and not the end "
            "of the task, mark those endings as truncated."
        )


def _ending_warnings(log: Dataset) -> Iterator[str]:
    if not log.terminated.any():
        yield (
            "No episode terminates, so the task is taken to go on for ever and gamma must be below "
            "1, unless there is a `horizon`. If episodes do end, mark that as terminated."
        )
    if log.n_dropped > 0.2 * (len(log) + log.n_dropped):
        yield (
            f"{log.n_dropped / (len(log) + log.n_dropped):.0%} of the rows have no known successor "
            "and were left out. Log next observations to keep them."
        )


def _reward_warnings(log: Dataset, *, is_checked: bool) -> Iterator[str]:
    sizes = np.abs(log.rewards)
    is_constant = not is_checked and log.rewards.min() == log.rewards.max()
    if is_constant and not (sizes[0] and log.terminated.any()):
        yield (
            f"Every reward is {log.rewards[0]:g}, so all policies have the same value. Check that "
            "the right column was read."
        )
    # A large reward at the end of an episode is a usual design.
    sizes[log.terminated] = 0
    nonzero = sizes[sizes > 0]
    if len(nonzero) >= 20 and nonzero.max() > _OUTLIER_FACTOR * np.quantile(nonzero, 0.95):
        row = int(sizes.argmax())
        yield (
            f"The reward {log.rewards[row]:g} in transition {row} is over {_OUTLIER_FACTOR} times "
            "the size of nearly all others. If it stands for a missing value, correct it."
        )


def _action_warnings(
    log: Dataset, counts: Array | None, spans: Array | None, called: list[str] | None
) -> Iterator[str]:
    def listed(numbers: Array) -> str:
        return _some(numbers if called is None else [called[number] for number in numbers])

    cannot = "The log cannot tell the value of a policy that"
    if counts is not None:
        allowed = np.arange(len(counts)) >= (
            0 if log.action_form else getattr(log.action_space, "start", 0)
        )
        if len(absent := np.flatnonzero(allowed & (counts == 0))):
            yield f"These actions are never taken: {listed(absent)}. {cannot} takes them."
        elif len(counts) == 1:
            yield f"Only {log.describe_action(0)} is ever taken. {cannot} takes another."
        is_rare = (counts > 0) & (counts < _RARE_SHARE * counts[counts > 0].mean())
        if len(rare := np.flatnonzero(is_rare)):
            yield (
                f"These actions are rarely taken: {listed(rare)}. The value of a policy that "
                "favours them will be uncertain."
            )
    if spans is not None:
        if len(fixed := np.flatnonzero(spans[:, 0] == spans[:, 1])):
            yield f"These parts of the action never change: {listed(fixed)}. {cannot} changes them."
        space = log.action_space
        if (
            space is not None
            and log.action_form is None
            and (
                (spans[:, 0] < space.low.ravel() - 1e-6).any()
                or (spans[:, 1] > space.high.ravel() + 1e-6).any()
            )
        ):
            yield (
                f"Some actions lie outside the action space {space}. Check that the log and the "
                "policy use the same units, and clip in the same way."
            )


def _observation_warnings(log: Dataset, ranges: dict[str, tuple[Array, Array]]) -> Iterator[str]:
    offset = 0
    for name, (low, high) in ranges.items():
        constant: Any = np.flatnonzero(low == high)
        if log.observation_names is not None:
            constant = [log.column_name(offset + int(column)) for column in constant]
        offset += low.size
        if len(constant) == low.size:
            yield f"`{name}` is the same in every row. Check that the right columns were read."
        elif len(constant) and low.ndim == 1:  # The border of a picture is often constant.
            yield (
                f"These columns of `{name}` never change: {_some(constant)}. They do no harm, but "
                "check that they were logged as meant."
            )


def _copy_warnings(log: Dataset, lengths: Array) -> Iterator[str]:
    """Episodes logged twice make the intervals too narrow."""
    rng = np.random.default_rng(0)
    marks, fractional = np.zeros(len(log)), False
    for leaf in (*leaves(log.observations), log.actions, log.rewards):
        weights = rng.uniform(1, 2, leaf[0].size)
        for part in arrays.chunks(leaf):
            marks[part] += (leaf[part].reshape(len(leaf[part]), -1) * weights).sum(axis=1)
        fractional |= arrays.first_fraction(leaf[:1000]) is not None
    signatures = np.c_[np.bincount(log.episode_id, marks), lengths]
    originals = np.unique(signatures, axis=0, return_index=True)[1]
    kept = marks[np.isin(log.episode_id, originals)]
    # Where single steps recur, as among a few states, whole episodes recur by chance too.
    steps_recur = not fractional or len(kept) < 20 or len(np.unique(kept)) < 0.99 * len(kept)
    if len(originals) < log.n_episodes and not steps_recur:
        yield (
            f"{log.n_episodes - len(originals):,} episode(s) are exact copies of others. If they "
            "were logged twice, remove them: copies make intervals too narrow."
        )
