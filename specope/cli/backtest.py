"""`specope backtest`."""

from typing import Any

from specope.cli import flags
from specope.cli.command import Outcome
from specope.cli.estimation import estimate, keywords, timing
from specope.cli.log_options import Data, Progress


def backtest(
    data: Data,
    *,
    gamma: flags.Gamma,
    horizon: flags.Horizon = None,
    per: flags.Per = None,
    average: flags.Average = False,
    level: flags.Level = 0.95,
    overrule: flags.Overrule = None,
    method: flags.Method = "augspeciv",
    seed: flags.Seed = 0,
    settings: flags.Settings = None,
    progress: Progress = None,
    loading: dict[str, Any],
) -> Outcome:
    """See whether the estimator works on a log.

    Estimates from half of the episodes what the logging policy earns, and compares that with what
    the other half earned. One long series is cut into stretches. It needs no policy.

    \b
    Example:
      specope backtest steps.csv --gamma 0.99
    """
    chosen = keywords(
        method, seed, progress, settings, horizon=horizon, level=level, overrule=overrule
    )
    chosen |= timing(per, average, loading)

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import backtest

        return backtest(dataset, gamma, **chosen)

    return estimate(
        run,
        data,
        loading,
        {},
        method=method,
        gamma=gamma,
        report=None,
        words={},
        save=None,
        progress=progress,
        chosen=chosen,
    )
