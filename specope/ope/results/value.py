"""What an evaluation returns."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from specope.checks import Finding
from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.results.changes import ActionChanges
from specope.ope.results.diagnostics import Diagnostics
from specope.ope.results.groups import Groups
from specope.ope.results.labels import members_by_label
from specope.ope.results.plan import Stage
from specope.ope.results.provenance import Provenance
from specope.ope.results.shown import Presentable
from specope.ope.results.starts import StartValues
from specope.ope.uncertainty import LEVEL, Uncertainty
from specope.support.advice import AdvisedError, Option
from specope.support.text import format_estimate, interval_name, printable, warning_lines, wrap

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True, kw_only=True)
class PolicyValue(Presentable):
    """A policy's expected discounted return from the start states, or its `average` reward.

    Attributes:
        interval: Holds the true value as often as `level` says, if `reliable`.
        stderr: Sampling noise and the spread between fits together.
        reliable: False if there is any reason to doubt the value. `doubts` then says why.
        warnings: Plain sentences: the `doubts`, then the `notes`.
        notes: What was assumed or repaired, which casts no doubt.
        horizon: How many steps count, or None for all.
        per: The span of time for which `gamma` is the discount, or None if that is a step.
        average: Whether the value is the reward per step in the long run.
        findings: What the check of the log found. Each is also among the `warnings`.
        provenance: None in a result that was saved before results had one.
        history: The estimate after each iteration of the loop.
        plan: The stages that ran, in order. It is empty if an earlier release saved the result.
        action_changes: Where the policy acts differently from whatever made the log. It is None
            for `LOGGED`, a group or a learner, and if an earlier release saved the result.
        outcomes: For each of the log's further outcomes, the result with it in the reward's place.
    """

    value: float
    interval: tuple[float, float]
    stderr: float
    reliable: bool
    warnings: tuple[str, ...]
    method: str
    gamma: float
    notes: tuple[str, ...] = field(default=(), repr=False)
    horizon: int | None = None
    per: str | float | None = None
    average: bool = False
    level: float = LEVEL
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    provenance: Provenance | None = field(default=None, repr=False, compare=False)
    history: tuple[float, ...] = field(repr=False)
    plan: tuple[Stage, ...] = field(default=(), repr=False)
    action_changes: ActionChanges | None = field(default=None, repr=False, compare=False)
    outcomes: Mapping[str, "PolicyValue"] = field(default_factory=dict, repr=False, hash=False)
    diagnostics: Diagnostics = field(repr=False)
    _q: Callable[[Any, Any], Any] | None = field(repr=False, compare=False)
    _uncertainty: Uncertainty = field(repr=False, compare=False)
    _starts: StartValues | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        notes = (s for s in self.warnings if self.reliable or s in self.notes)
        vars(self).update(notes=tuple(notes))

    def __float__(self) -> float:
        return self.value

    @property
    def doubts(self) -> tuple[str, ...]:
        """A sentence for each reason not to rely on the value, with what to do about it."""
        return tuple(sentence for sentence in self.warnings if sentence not in self.notes)

    def with_findings(self, findings: Sequence[Finding]) -> "PolicyValue":
        """With these in place of its own. They lead, since they are causes of other doubts."""
        old = {finding.message for finding in self.findings}
        doubts = [f.message for f in findings if f.serious]
        doubts += [sentence for sentence in self.doubts if sentence not in old]
        notes = [f.message for f in findings if not f.serious]
        notes += [sentence for sentence in self.notes if sentence not in old]
        of_all = [finding for finding in findings if finding.name != "constant_reward"]
        outcomes = {name: result.with_findings(of_all) for name, result in self.outcomes.items()}
        return dataclasses.replace(
            self, findings=tuple(findings), outcomes=outcomes, **verdict(doubts, notes)
        )

    def q(self, observations: Any, actions: Any) -> Array:
        """Q-values [n] for a batch of observations and actions, in logged structure and units."""
        self._refuse_if_confounded("Q-function")
        if self._q is None:
            raise ValueError(
                f"This result has no Q: the estimator {self.method!r} gave none, or gave a "
                "function, which a saved result cannot hold."
            )
        return to_array(self._q(observations, actions))

    def v(self, observations: Any) -> Array:
        """The state values [n] under the policy.

        A result holds no policy, so outside a table they are a regression on Q's features.
        """
        return to_array(self._fitted_q("state values").v(observations))

    def ratio(self, observations: Any, actions: Any) -> Array:
        """The policy's discounted occupancy over the log's, [n], whose mean over the log is 1.

        Outside a table it is smoothed, as a regression on Q's features.
        """
        return to_array(self._fitted_q("occupancy ratio").ratio(observations, actions))

    def q_module(self) -> "nn.Module":
        """`q` as a torch module, which is differentiable in real-valued inputs."""
        module: nn.Module = self._fitted_q("module for Q").module()
        return module

    def _refuse_if_confounded(self, wanted: str) -> None:
        """Such a fit may be far off at any one state, and still right on average."""
        for option in self.diagnostics.confounding:
            raise AdvisedError(
                f"With `%s` only the mean over all starts is estimated, so there is no {wanted}.",
                Option(option),
            )

    def _fitted_q(self, wanted: str) -> Any:
        self._refuse_if_confounded(wanted)
        if not hasattr(self._q, "companions"):
            raise ValueError(
                f"This result has no {wanted}: the estimator {self.method!r} fitted no Q of ours, "
                "or its features were code, which a saved result cannot hold."
            )
        return self._q

    def by_group(self, labels: Any, bins: int | None = None) -> "Groups[PolicyValue]":
        """The value from each group of start states, with its own interval and doubts.

        Args:
            labels: One for each start state, or the name of a column of the observations.
            bins: For labels that are numbers, into how many ranges of equal size to sort them.
        """
        if self.average:
            raise AdvisedError(
                "With `%s` the value is that of the long run, which has no start states to group. "
                "Evaluate each group's episodes apart, with `select_episodes`.",
                Option("average", True),
            )
        self._refuse_if_confounded(
            "value for each start state. Evaluate each group's episodes apart, with "
            "`select_episodes`"
        )
        if (starts := self._starts) is None:
            raise ValueError(
                f"This result has no value for each start state: the estimator {self.method!r} "
                "gave no `start_values`, or the result is a group's or a learner's, or an earlier "
                "release saved it. Call `evaluate_policy` on one policy, with a built-in method."
            )
        members = members_by_label(labels, starts.columns, len(starts.values), bins)
        bounds, found = self.diagnostics.return_bounds, {}
        whole = {"fit_values": (), "fit_history": (), "second_opinion": None}
        groups = starts.groups(list(members.values()), self.value, self._uncertainty, bounds)
        outcomes = {
            name: own.by_group(labels, bins)
            for name, own in self.outcomes.items()
            if own._starts is not None
        }
        for label, (value, error, doubts) in zip(members, groups, strict=True):
            measured: dict[str, Any] = whole | {"sampling_stderr": error.size("sampling")}
            found[label] = dataclasses.replace(
                self,
                value=value,
                interval=error.around(value, self.level, bounds),
                stderr=error.stderr,
                **verdict((*self.doubts, *doubts), self.notes),
                history=(),
                action_changes=None,
                outcomes={name: own[label] for name, own in outcomes.items()},
                diagnostics=dataclasses.replace(self.diagnostics, **measured),
                _uncertainty=error,
                _starts=None,
            )
        sizes = {label: len(indices) for label, indices in members.items()}
        return Groups(found, sizes, labels if isinstance(labels, str) else None)

    def _rows(self) -> list[dict[str, Any]]:
        row = {"value": self.value, "low": self.interval[0], "high": self.interval[1]}
        row |= {"stderr": self.stderr, "reliable": self.reliable}
        for name, result in self.outcomes.items():
            row |= {f"{name}/{key}": cell for key, cell in result._rows()[0].items()}
        return [row]

    def _table(self) -> list[list[str]]:
        row = [*format_estimate(self.value, self.interval), "yes" if self.reliable else "NO"]
        return [["value", interval_name(self.level), "reliable"], row]

    def _remarks(self) -> list[tuple[str, tuple[str, ...]]]:
        return [("", self.doubts)]

    @property
    def _gamma(self) -> str:
        """With the span of time that it is for, if any."""
        span = f"{self.per:g}" if isinstance(self.per, float) else printable(self.per or "")
        return f"{self.gamma:g}" + f" per {span}" * bool(span)

    @property
    def _asked(self) -> str:
        if self.average:
            return "for the long-run reward per step"
        return f"at gamma {self._gamma}" + (
            f" and horizon {self.horizon:,}" if self.horizon else ""
        )

    def summary(self) -> str:
        """The value, the interval, the doubts and the notes, in a few lines."""
        about = self.diagnostics
        origin = f"{printable(self.method)} {self._asked} on {about.n_rows:,} rows"
        if about.effective_share is not None:
            origin += f", effective share {about.effective_share:.1%}"
        lines = [self._headline("value"), origin]
        lines += [result._headline(printable(name)) for name, result in self.outcomes.items()]
        doubts = [*self.doubts, *(f"{name}: {doubt}" for name, doubt in self._outcome_doubts())]
        return "\n".join([*lines, *remarks(doubts, self.notes)])

    def _headline(self, name: str) -> str:
        value, interval = format_estimate(self.value, self.interval)
        trust = "reliable" if self.reliable else "NOT reliable"
        return f"{name} {value}, {interval_name(self.level)} {interval}, {trust}"

    def _outcome_doubts(self) -> list[tuple[str, str]]:
        """Those that the reward does not have too, each with its outcome's name."""
        return [
            (printable(name), doubt)
            for name, result in self.outcomes.items()
            for doubt in result.doubts
            if doubt not in self.doubts
        ]

    def to_dict(self) -> dict[str, Any]:
        """Everything but Q, ready for strict JSON: a number that is not finite becomes None."""
        public = (f.name for f in dataclasses.fields(self) if not f.name.startswith("_"))
        return {name: plain(getattr(self, name)) for name in (*public, "doubts")}


def verdict(doubts: Iterable[str], notes: Iterable[str]) -> dict[str, Any]:
    """The fields of a `PolicyValue` that follow from its doubts and notes."""
    doubts = tuple(dict.fromkeys(doubts))
    notes = tuple(sentence for sentence in dict.fromkeys(notes) if sentence not in doubts)
    return {"reliable": not doubts, "warnings": doubts + notes, "notes": notes}


def remarks(doubts: Iterable[str], notes: Iterable[str]) -> list[str]:
    return [*(wrap(f"warning: {s}") for s in doubts), *(wrap(f"note: {s}") for s in notes)]


def remarks_by_name(named: Sequence[tuple[str, PolicyValue]]) -> list[str]:
    """All the doubts, then all the notes, each once and with the policies that have it."""
    doubts = warning_lines((name, result.doubts) for name, result in named)
    return doubts + warning_lines(((name, result.notes) for name, result in named), "note")


def plain(value: Any) -> Any:
    """Dataclasses as dicts, tuples as lists, and None for what is not finite."""
    if isinstance(value, PolicyValue):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
