"""Whether an estimate can be trusted and, if not, why and what to do next."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from specope.data.tree import leaves
from specope.ope.estimate import Estimate
from specope.ope.scout import Survey
from specope.ope.session import Session
from specope.ope.target import Target
from specope.ope.uncertainty import Uncertainty

# Shares of the range of returns. An error of 5% must not pass as reliable.
_WIDE = 0.035
_DISAGREEMENT = 0.04
_SHAKY = 0.02
_LOW_SHARE = 0.01
_THIN_SHARE = 0.02
_AMPLE_ROWS = 10_000
_FEW_ROWS = 30
_FEW_CLUSTERS = 4
# An error is at most the chance of meeting what the log lacks, times the range of returns.
# Misses at many separate pairs partly cancel, so more is allowed in all than at any few.
_UNSEEN = 0.04
_UNSEEN_IN_ALL = 0.1
# Fits that agree can share an error, and so can a simulator's members. These allowances, as
# shares of the range, are about the size of such errors on the benchmark tasks.
_SHARED_BY_FITS = 0.001
_SHARED_BY_MODELS = 0.01
_NEGLIGIBLE = 1e-6
_ENDLESS = 1e6


@dataclass(frozen=True, eq=False)
class Evidence:
    """An estimate, with all that bears on trusting it. Values are in the log's `unit`.

    Attributes:
        loop_value: What the loop found on the simulator's rows, if the estimate is not that.
    """

    session: Session
    target: Target
    method: str
    estimate: Estimate
    survey: Survey | None
    deltas: tuple[float, ...] = ()
    loop_value: float | None = None

    @property
    def value(self) -> float:
        """The estimate, within the range that the rewards allow unless it is meant to diverge."""
        value = float(np.nan_to_num(self.estimate.value))
        if self.session.settings.update == "explicit":
            return value
        return float(np.clip(value, *self.session.log.bounds))

    @property
    def scale(self) -> float:
        """The range of returns that is met in practice, which is often far less than the widest."""
        low, high = self.session.log.bounds
        usual = max(2 * self.estimate.learned.spread, abs(self.value))
        return min(high - low, usual) if high > low else usual

    @property
    def widest(self) -> float:
        low, high = self.session.log.bounds
        return high - low if 0 < high - low < math.inf else self.scale

    @property
    def rounding(self) -> float:
        """What float32 rewards and features cannot resolve."""
        return 1e-6 * (1 + abs(self.value))

    @property
    def second_opinion(self) -> float | None:
        if self.method == "model":
            return self.loop_value
        finished = self.survey is not None and self.survey.rollouts.finished
        return self.survey.rollouts.value if self.survey is not None and finished else None

    @property
    def disagrees(self) -> bool:
        """Whether the second opinion is further off than its own noise explains."""
        if self.second_opinion is None or self.survey is None:
            return False
        members = self.survey.rollouts.returns.mean(1)
        noise = max(2 * self.survey.rollouts.stderr, float(members.std()))
        noise = math.hypot(noise, 2 * self.estimate.uncertainty.size("sampling"))
        return (
            abs(self.second_opinion - self.value)
            > _DISAGREEMENT * self.scale + noise + self.rounding
        )

    @property
    def uncertainty(self) -> Uncertainty:
        """The estimate's own, widened by each doubt that has a size."""
        estimate, learned = self.estimate, self.estimate.learned
        variance = self.rounding**2 + (min(estimate.unsupported, 1) * self.widest / 2) ** 2
        variance += (self.value - float(np.clip(self.value, *self.session.log.bounds))) ** 2
        if learned.width is not None and learned.width > learned.trunk.n_linear + 2:
            variance += (_SHARED_BY_FITS * self.scale) ** 2
        variance += (_SHARED_BY_MODELS * estimate.simulated_share * self.scale) ** 2
        if not learned.converged:
            variance += min(learned.swing, self.widest) ** 2
        if self.survey is not None and self.second_opinion is not None:
            if self.disagrees or estimate.simulated_share:
                variance += ((self.second_opinion - self.value) / 2) ** 2
            if estimate.simulated_share and self.method != "model":
                variance += float(self.survey.rollouts.returns.mean(1).var(ddof=1))
        uncertainty = estimate.uncertainty.plus(variance)
        return uncertainty if math.isfinite(uncertainty.stderr) else Uncertainty({}, self.widest**2)

    def text(self, value: float) -> str:
        return f"{value * self.session.log.unit:.4g}"


def is_thin(evidence: Evidence) -> bool:
    """Whether few rows carry the estimate, and it shows."""
    estimate = evidence.estimate
    shaky = estimate.uncertainty.half_width > _SHAKY * evidence.scale or evidence.disagrees
    unsteady = shaky or not estimate.learned.converged or any(_range(evidence))
    return estimate.influence.effective_share < _THIN_SHARE and unsteady


def doubts(evidence: Evidence) -> tuple[str, ...]:
    """Every reason not to rely on the estimate, causes before symptoms."""
    checks = (_actions, _states, _weight, _convergence, _range, _agreement, _width)
    return tuple(sentence for check in checks for sentence in check(evidence))


def lacking_actions(evidence: Evidence) -> tuple[int, ...]:
    """The discrete actions that the policy takes, where it goes, and the log never shows."""
    lacking, estimate = evidence.target.lacking, evidence.estimate
    if estimate.table.size and estimate.unsupported <= _NEGLIGIBLE:
        return ()
    return tuple(sorted(action for action, share in lacking.items() if share > _NEGLIGIBLE**2))


def _actions(evidence: Evidence) -> Iterator[str]:
    lacking, target = lacking_actions(evidence), evidence.target
    if lacking and max(evidence.estimate.unsupported, *target.lacking.values()) > _NEGLIGIBLE:
        named = ", ".join(f"action {action}" for action in lacking[:8])
        more = f" and {len(lacking) - 8} more" if len(lacking) > 8 else ""
        yield (
            f"The policy takes {named}{more}, which the log never shows, so logged actions stand "
            "in. Log those actions, or restrict the policy to the logged ones."
        )
    beyond, scaler = target.beyond_logged_actions(), target.log.action_coder.scaler
    if beyond.max(initial=0) > _UNSEEN:
        part = int(beyond.argmax())
        yield (
            f"In {beyond[part]:.0%} of states, part {part} of the policy's action lies outside "
            f"the logged range, {scaler.low[part]:.4g} to {scaler.high[part]:.4g}. Check that the "
            "policy returns logged units, clip it as the environment does, or log such actions."
        )


def _states(evidence: Evidence) -> Iterator[str]:
    estimate, survey = evidence.estimate, evidence.survey
    if estimate.unseen.sum() > _UNSEEN_IN_ALL or np.linalg.norm(estimate.unseen) > _UNSEEN:
        yield (
            f"The policy reaches states in which the log lacks its action ({_gaps(evidence)}), "
            f"about {estimate.unseen.sum():.2g} times an episode, and Q is guessed there. Log "
            "more of those states, or evaluate a policy nearer to the logged one."
        )
    if survey is not None and survey.coverage.has_gaps:
        yield (
            f"The log does not cover {survey.coverage.uncovered:.0%} of the states and actions "
            "that the policy visits in a learned simulator. Log a policy nearer to this one, or "
            "longer episodes."
        )
    if estimate.simulated_share and evidence.method != "model":
        yield (
            f"Coverage is thin, so rows from a learned simulator carry "
            f"{estimate.simulated_share:.0%} of the weight, and the estimate rests on that model's "
            "extrapolation. Log a policy nearer to this one, or pass `simulated_rows=False` to "
            "see what the log alone says."
        )


def _gaps(evidence: Evidence) -> str:
    log = evidence.session.log
    assert log.states is not None
    first, *others = leaves(log.states.observations)
    named = []
    unseen = evidence.estimate.unseen
    for pair in np.argsort(-unseen)[: min(3, np.count_nonzero(unseen > 0))]:
        state, position = divmod(pair, len(log.action_coder.labels))
        action = f"action {log.action_coder.labels[position]}"
        small = not others and first[state].size <= 4
        named.append(f"{action} in state {first[state].tolist()}" if small else action)
    return "such as " + ", ".join(dict.fromkeys(named))


def _weight(evidence: Evidence) -> Iterator[str]:
    influence, log = evidence.estimate.influence, evidence.session.log
    if evidence.estimate.simulated_share:
        return
    share = influence.effective_share
    rows = share * len(log)
    if rows < _FEW_ROWS or (share < _LOW_SHARE and rows < _AMPLE_ROWS):
        yield (
            f"Too few rows carry the estimate: about {rows:,.0f} of {len(log):,}, an effective "
            f"share of {share:.1%}. Log more episodes, best with a policy near to this one."
        )
    elif influence.effective_clusters < _FEW_CLUSTERS:
        yield (
            f"About {influence.effective_clusters:.0f} episodes carry the whole estimate, too few "
            "to tell its noise. Log more episodes with a policy nearer to this one."
        )


def _convergence(evidence: Evidence) -> Iterator[str]:
    learned = evidence.estimate.learned
    if evidence.session.settings.update == "explicit":
        yield (
            'With `update="explicit"`, the Bellman equation runs backwards and the loop diverges: '
            f"the estimate last moved by {evidence.text(learned.swing)}. Leave `update` out."
        )
    elif not learned.converged and evidence.method != "model":
        remedy = "Raise `steps`" if learned.learner is None else "Raise `max_iterations`"
        yield (
            f"The loop did not converge in {len(learned.history)} iterations: the estimate still "
            f"swings by {evidence.text(learned.swing)}. {remedy}, or lower `learning_rate`."
        )
    endless = evidence.session.log.gamma == 1 and evidence.estimate.horizon > _ENDLESS
    if endless or (evidence.survey is not None and _never_ends(evidence, evidence.survey)):
        yield (
            "Under this policy, episodes seem not to end within any horizon that the log can speak "
            "for. Use a smaller `gamma`."
        )


def _never_ends(evidence: Evidence, survey: Survey) -> bool:
    must_finish = evidence.session.log.gamma == 1 or evidence.method == "model"
    return must_finish and not survey.rollouts.finished


def _range(evidence: Evidence) -> Iterator[str]:
    low, high = evidence.session.log.bounds
    value, margin = evidence.estimate.value, 0.01 * evidence.scale
    if not low - margin <= value <= high + margin:
        yield (
            f"The fit gave {evidence.text(value)}, outside the range that the logged rewards "
            f"allow ({evidence.text(low)} to {evidence.text(high)}). Check the endings in the log, "
            "and log a policy nearer to this one."
        )


def _agreement(evidence: Evidence) -> Iterator[str]:
    second, estimate = evidence.second_opinion, evidence.estimate
    if evidence.disagrees and second is not None:
        name = "the loop" if evidence.method == "model" else "a learned simulator"
        yield (
            f"A second estimator disagrees: {name} gives {evidence.text(second)}. Trust neither "
            "further than the gap between them, and check that the observations hold the whole "
            "state."
        )
    if second is None and len(estimate.fit_values) == 1 and not estimate.table.size:
        yield (
            "With one fit and no simulator, nothing checks the learned features, and the interval "
            "leaves out their error. Leave `n_fits` out."
        )
    if estimate.uncertainty.size("solve") > _DISAGREEMENT * evidence.scale:
        yield (
            "A second estimator disagrees: an exact solve in the same features lies "
            f"{evidence.text(estimate.uncertainty.size('solve'))} away. Try the default method."
        )
    if estimate.uncertainty.size("fits") > _DISAGREEMENT * evidence.scale:
        yield (
            f"Independent fits disagree, from {evidence.text(estimate.fit_values.min())} to "
            f"{evidence.text(estimate.fit_values.max())}. Raise `steps` and `n_fits`, or log more."
        )


def _width(evidence: Evidence) -> Iterator[str]:
    half_width = evidence.estimate.uncertainty.half_width
    if not half_width <= _WIDE * evidence.widest:
        yield (
            f"The estimate is only good to about {evidence.text(half_width)}, which is "
            f"{half_width / evidence.widest:.0%} of the range of returns. Go by the interval, or "
            "log more episodes."
        )
