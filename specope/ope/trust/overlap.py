"""The reasons to doubt an estimate that come of the policy going where the log has not."""

from collections.abc import Sequence

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import flatten, n_rows, to_array
from specope.data.tree import Tree, concatenate, leaves, take
from specope.learn.neighbours import Cells
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.simulator import Coverage
from specope.ope.trust import tuning
from specope.ope.trust.evaluation import Evaluation
from specope.support.text import that_fit


def action_never_logged(target: TargetPolicy, lacking: Sequence[int], met: float = 0) -> str | None:
    if not lacking or max(met, *target.lacking.values()) <= tuning.NEGLIGIBLE:
        return None
    named = ", ".join(map(target.log.dataset.describe_action, lacking[:8]))
    more = f" and {len(lacking) - 8} more" if len(lacking) > 8 else ""
    return (
        f"The policy takes {named}{more}, which the log never shows, so logged actions stand "
        "in. Log those actions, or restrict the policy to the logged ones."
    )


def action_out_of_range(target: TargetPolicy) -> str | None:
    beyond, scaler = target.beyond_logged_actions(), target.log.action_coder.scaler
    if beyond.max(initial=0) <= tuning.UNSEEN:
        return None
    part = int(beyond.argmax())
    name = target.log.dataset.action_part_name(part)
    if target.log.dataset.logged_as is not None:
        return (
            f"In {beyond[part]:.0%} of states, the policy takes an action whose {name} lies "
            f"outside the logged range, {scaler.low[part]:.4g} to {scaler.high[part]:.4g}. Log "
            "such actions, or keep the policy to those that are like the logged ones."
        )
    values = (
        "values, the range of which is" if part in target.log.action_coder.indicated else "range,"
    )
    return (
        f"In {beyond[part]:.0%} of states, the policy's {name} lies outside "
        f"the logged {values} {scaler.low[part]:.4g} to {scaler.high[part]:.4g}. Check that the "
        "policy returns logged units, clip it as the environment does, or log such actions."
    )


def action_not_taken_there(target: TargetPolicy, coverage: Coverage | None = None) -> str | None:
    log = target.log
    if log.states is not None or len(log.action_coder.labels) == 1 or not log.state_coder.width:
        return None
    states, choice, weights = _visited(target, coverage)
    if not log.dataset.discrete:
        return _amount_not_taken_there(log, states, choice[:, 0], weights)
    missing = weights[:, None] * choice * log.action_support.lacks(states)
    if not missing.sum() > tuning.UNSEEN:
        return _ruled_out_by_propensities(target, states, weights)
    position = int(missing.sum(0).argmax())
    action = log.dataset.describe_action(log.action_coder.labels[position])
    where = _region(log, take(states, np.flatnonzero(missing[:, position])), position)
    return (
        f"In {missing.sum():.0%} of its steps the policy takes an action that the logger never "
        f"takes in such states: {action} was never logged"
        f"{where}. Its value there is a guess. Log some random actions there, or let the policy "
        "follow the logger."
    )


def _amount_not_taken_there(
    log: CodedLog, states: Tree, actions: Array, weights: Array
) -> str | None:
    lacks = log.behaviour_policy.lacks(states, actions)
    if not (shares := weights @ lacks).max() > tuning.UNSEEN:
        return None
    part = int(shares.argmax())
    return (
        f"In {shares[part]:.0%} of its steps, the policy's {log.dataset.action_part_name(part)} is "
        "one that the logger never comes near in such states, though it may in others. Its value "
        "there is a guess. Log more varied actions, or keep the policy nearer to the logger."
    )


def _ruled_out_by_propensities(target: TargetPolicy, states: Tree, weights: Array) -> str | None:
    """The ratio of the two policies' probabilities averages 1 on the log, less what the policy
    puts on actions that the logger rules out. That holds however the gaps lie among the states."""
    log, dataset = target.log, target.log.dataset
    if dataset.propensities is None:
        return None
    rows, shares = _nearest_rows(log, states, weights)
    choice = target.choose(take(dataset.observations, rows), target.draws)
    logged = dataset.propensities[rows]
    short = (
        1 - choice[np.arange(len(rows)), log.action_coder.positions(dataset.actions[rows])] / logged
    )
    sure = logged > 1 - tuning.NEGLIGIBLE
    found, shares = float(shares[sure] @ short[sure]), shares * ~sure
    # Where the logger had a choice, chance may have kept back a few rows of its rarest action.
    likely = max(float(shares @ short), 0.0)
    unseen = likely * (shares @ shares) / logged.min() / (shares.sum() or 1)
    variance = shares**2 @ short**2 + unseen
    found += likely if likely > 3 * variance**0.5 else 0.0
    if not found > tuning.UNSEEN:
        return None
    return (
        f"By the logged `propensities`, in {found:.0%} of its steps the policy takes an action "
        "that the logger never takes in such states. Its value there is a guess. Log some random "
        "actions there, let the policy follow the logger, or check the `propensities`."
    )


def _nearest_rows(log: CodedLog, states: Tree, weights: Array) -> tuple[Array, Array]:
    """The logged rows whose states stand in for these, and the weight that each takes over."""
    rows = fixed_sample(len(log), log.affordable(2 * tuning.PROBES))
    logged = log.state_coder.few_columns(take(log.dataset.observations, rows)).astype(np.float64)
    # Rows with equal states share alike, since the logger may have acted differently in each.
    logged, kind, alike = np.unique(logged, axis=0, return_inverse=True, return_counts=True)
    nearest = Cells(logged).cell_of(log.state_coder.few_columns(states))
    shares = (np.bincount(nearest, weights, len(logged)) / alike)[kind.ravel()]
    return rows[shares > 0], shares[shares > 0]


def _visited(target: TargetPolicy, coverage: Coverage | None) -> tuple[Tree, Array, Array]:
    """States that the policy meets, its choice in them, and weights that sum to 1.

    They come from its rollouts, and failing those from the log.
    """
    log, dataset, rng = target.log, target.log.dataset, np.random.default_rng(0)
    count = log.affordable(tuning.PROBES)
    if coverage is not None:
        visits = to_array(coverage.visits.weights).astype(np.float64)
        drawn = rng.choice(len(visits), count, p=visits / visits.sum())
        scaled = to_array(coverage.visits.states)[drawn, : len(log.state_coder.kept)]
        states = log.state_coder.decode(scaled)
        return states, target.choose(states, 1), np.full(count, 1 / count)
    starts = rng.permutation(len(target.at_starts))[:count]
    rows = np.unique(rng.integers(len(log), size=count))
    rows = rows[~dataset.terminated[rows]]
    states = concatenate(
        [
            take(dataset.initial_observations, starts // target.start_repeats),
            take(dataset.next_observations, rows),
        ]
    )
    later = np.full(len(rows), (log.effective_horizon - 1) / max(len(rows), 1))
    weights = np.r_[np.full(len(starts), 1 / len(starts)), later]
    return (
        states,
        np.vstack([target.at_starts[starts], target.on_rows[rows]]),
        weights / weights.sum(),
    )


def _region(log: CodedLog, states: Tree, position: int) -> str:
    """Words for the column in which these states are most unlike the rest of the log."""
    coder = log.state_coder
    if coder.raw.any() or not len(coder.kept):
        return " there"
    for column in np.unique(coder.profiled):
        if log.action_support.lacks_for_label(states, column)[:, position].mean() > 0.5:
            return f" for some values of {log.dataset.column_name(column)}"
    ends = np.quantile(
        flatten(leaves(states), n_rows(states)), [0.01, 0.99], axis=0, method="nearest"
    )
    column = coder.kept[np.ptp(coder.scaler(ends), axis=0)[coder.kept].argmin()]
    low, high = ends[:, column]
    if low == high:
        return f" where {log.dataset.describe_column(column, low)}"
    if coder.labelled[coder.kept == column].all():
        return f" for some values of {log.dataset.column_name(column)}"
    return f" where {log.dataset.column_name(column)} is from {low:.3g} to {high:.3g}"


def pairs_never_logged(fit: Evaluation) -> str | None:
    log, unseen = fit.log, fit.solution.unseen
    if not (unseen.sum() > tuning.UNSEEN_IN_ALL or np.linalg.norm(unseen) > tuning.UNSEEN):
        return None
    assert log.states is not None
    dataset, named = log.dataset, []
    for pair in np.argsort(-unseen)[: min(3, np.count_nonzero(unseen > 0))]:
        state, position = divmod(pair, len(log.action_coder.labels))
        where = dataset.describe_observation(take(log.states.observations, state))
        named.append(f"{dataset.describe_action(log.action_coder.labels[position])} where {where}")
    often = f"in {log.effective_horizon:.0f} steps" if log.asked.average else "an episode"
    return (
        "The policy reaches states in which the log lacks its action (such as "
        f"{'; '.join(that_fit(named, 100))}), about {unseen.sum():.2g} times {often}, and Q is "
        "guessed there. Log more of those states."
    )


def visits_not_covered(fit: Evaluation) -> str | None:
    if fit.coverage is None or not fit.coverage.has_gaps:
        return None
    return (
        f"The log does not cover {fit.coverage.uncovered:.0%} of the states and actions that the "
        "policy visits in a learned simulator. Log a policy nearer to this one, or longer episodes."
    )
