"""`specope backtest`."""

from typing import Any

from specope.cli import flags
from specope.cli.command import Outcome
from specope.cli.estimation import asked_keywords, estimate, timing
from specope.cli.flag_groups import Asked, Page
from specope.cli.log_options import Data


def backtest(
    data: Data,
    *,
    asked: Asked,
    per: flags.Per = None,
    average: flags.Average = False,
    loading: dict[str, Any],
) -> Outcome:
    """See whether the estimator works on a log.

    Estimates from half of the episodes what the logging policy earns, and compares that with what
    the other half earned. One long series is cut into stretches. It needs no policy.

    \b
    Example:
      specope backtest steps.csv --gamma 0.99
    """
    chosen = asked_keywords(asked) | timing(per, average, loading)

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import backtest

        return backtest(dataset, asked.gamma, **chosen)

    return estimate(run, data, loading, {}, asked, chosen, Page(), {})
