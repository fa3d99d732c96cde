"""What the fits of a log's further outcomes share: the features, and the policy's rollouts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from specope.learn.trainer import fixed_sample
from specope.ope.bellman import Solution
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.base import Pretrained
from specope.ope.estimators.iterative_npiv import inner
from specope.ope.inputs import CodedLog
from specope.ope.simulator import Coverage, OutcomeModel


def fits(
    context: Context, solution: Solution, coverage: Coverage | None, shared: Pretrained
) -> Iterator[tuple[str, Context, Coverage | None]]:
    """For each outcome, what its stages from the fit on are handed. `solution` is the reward's."""
    log, seed, kept = context.log, context.target.problem.seed, shared.for_outcomes
    targets = {name: context.target.on(log.valuing(name)) for name in log.dataset.outcomes or ()}
    logs = [target.log for target in targets.values()]
    context.progress.show("valuing the further outcomes")
    if shared.features is None:
        npiv: Any = solution.learned.npiv
        features = _adapted(context, logs, npiv.networks_)
    elif (features := kept.get("features")) is None:
        features = kept["features"] = _adapted(context, logs, shared.features)
    covered: dict[str, Coverage] = {}
    if coverage is not None:
        # A policy that strays from the log is rolled out in an ensemble of another size.
        members = len(coverage.rollouts.returns)
        if (key := f"model of {members}") not in kept:
            kept[key] = OutcomeModel(log, members, seed)
        covered = kept[key].repaid(coverage, targets)

    context = replace(context.with_settings(callback=None, initial_q=None), keeps_q=False)
    for name, target in targets.items():
        own = replace(context, target=target, shared_features=features, plan=list(context.plan))
        yield name, own, covered.get(name)


def _adapted(context: Context, logs: list[CodedLog], networks: Any) -> Any:
    """A copy of phi and psi, trained on to predict every outcome and its logged return."""
    log, settings = context.log, context.settings
    index = fixed_sample(len(log), log.affordable(tuning.LOOP_ROWS))
    rows = log.rows(index)
    y = [log.tensor(part) for own in logs for part in (own.rewards(index), own.returns_from(index))]
    steps = tuning.OUTCOME_ITERATIONS * settings.steps
    rates = inner.learning_rates(settings, 0, settings.min_iterations, steps)
    model = inner.augspeciv(log, settings, networks, context.target.problem.seed)
    x, z = inner.regressors(rows), inner.instruments(rows, log)
    more: dict[str, Any] = {"steps": steps, "learning_rate": rates, "solve": False}
    return model.partial_fit(x, torch.stack(y, 1), z, **more).networks_
