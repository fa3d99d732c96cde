"""Hidden state is a doubt, unless it is shown to move the value by less than its interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from specope.checks import Finding
from specope.data import history
from specope.data.arrays import Array
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.memory import tuning
from specope.ope.memory.adding import AUTO, HIDDEN_STATE, is_serious
from specope.ope.memory.evidence import Evidence
from specope.ope.memory.movement import Movement, movement
from specope.support.advice import Advice, Option, options_in
from specope.support.extended import SUMMARY, as_logged

_OVERRULE = Option("overrule", HIDDEN_STATE)


@dataclass(frozen=True, eq=False)
class HiddenState:
    """What a log's states leave out, whatever the policy.

    Attributes:
        after: The summaries of the `timeline`'s next states, or None if those hide nothing.
        saw_more: Whether the logging policy seems to have seen what is hidden.
    """

    timeline: history.Timeline
    after: Array | None
    saw_more: bool

    @classmethod
    def of(cls, log: CodedLog, findings: Sequence[Finding]) -> Self | None:
        """None if there is no sign of any, or another fault of the log may be its cause."""
        if any(finding.serious and finding.name != HIDDEN_STATE for finding in findings):
            return None
        dataset, has_past = log.dataset, history.has_past(log.dataset)
        is_plain = as_logged(dataset.observations) is dataset.observations
        if (evidence := Evidence.of(dataset, log.state_coder if is_plain else None)) is None:
            return None
        suspected = has_past or any(finding.name == HIDDEN_STATE for finding in findings)
        is_hidden = evidence.is_certain or (evidence.is_hidden and suspected)
        if not (is_hidden or has_past):
            return None
        # Logged propensities tell what the logging policy did, whatever it saw.
        saw_more = dataset.propensities is None and evidence.rewards_predict_actions()
        return cls(evidence.past.timeline, evidence.after if is_hidden else None, saw_more)

    def judge(
        self, target: TargetPolicy, half_width: float, findings: Sequence[Finding]
    ) -> tuple[Finding, ...]:
        """The log's `findings`, with that of hidden state as it stands for such an interval."""
        others = [finding for finding in findings if finding.name != HIDDEN_STATE]
        flagged = [finding for finding in findings if is_serious(finding)]
        advised = {option.name for option in options_in([f.message for f in flagged])}
        if self.saw_more:  # Then advice to add the past would mislead.
            stand = flagged if advised - {"history", "overrule"} else []
            return (*others, *stand, _saw_more(target))
        # A reward on the wrong row is discounted wrongly, which no past makes up for.
        if self.after is None or "reward_shift" in advised:
            return tuple(findings)
        moved = movement(target, self.timeline, self.after)
        if abs(moved.size) + tuning.CHANCE * moved.stderr < half_width:
            return (*others, _stays(moved)) if len(others) < len(findings) else tuple(findings)
        # An added past has to be shown to suffice. A plain log is believed until it is refuted.
        is_noise = abs(moved.size) < tuning.CHANCE * moved.stderr
        if flagged or (is_noise and not history.has_past(target.log.dataset)):
            return tuple(findings)
        return (*others, _moves(target, moved))


def _has_summaries(target: TargetPolicy) -> bool:
    observations = target.log.dataset.observations
    return as_logged(observations) is not observations and SUMMARY in observations


def _by(moved: Movement) -> str:
    return f"about {moved.size:+.3g} (standard error {moved.stderr:.2g})"


def _moves(target: TargetPolicy, moved: Movement) -> Finding:
    remedy = "The summaries of `%s` cannot hold it all, so log what is missing."
    message = Advice(
        "The state leaves something out: the episode's past predicts what the present does not, "
        f"and adding it would move this value by {_by(moved)}, perhaps out of its interval. "
        f"{remedy if _has_summaries(target) else 'Pass `%s` when evaluating.'} "
        "If the log is right as it is, pass `%s`.",
        Option("history", AUTO),
        _OVERRULE,
    )
    return Finding(HIDDEN_STATE, message, True)


def _stays(moved: Movement) -> Finding:
    message = (
        "The episode's past predicts what the present does not, but adding it would move this "
        f"value by only {_by(moved)}, which is within its interval."
    )
    return Finding(HIDDEN_STATE, message, False)


def _saw_more(target: TargetPolicy) -> Finding:
    message = Advice(
        "The state leaves something out, and the logging policy seems to have seen it: an "
        "episode's earlier rewards predict its actions, beyond all that was observed. No "
        "`%s` makes up for that. Name noisy readings of it as `%s`, or log `%s`. If the logging "
        "policy only reacted to those rewards, pass "
        + ("`%s` and `%s`." if not _has_summaries(target) else "`%s`."),
        *map(Option, ("history", "proxies", "instruments")),
        *([] if _has_summaries(target) else [Option("history", AUTO)]),
        _OVERRULE,
    )
    return Finding(HIDDEN_STATE, message, True)
