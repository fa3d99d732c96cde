"""`specope evaluate`."""

from typing import Annotated, Any

import typer

from specope.cli import flags
from specope.cli.command import Outcome
from specope.cli.estimation import estimate, keywords, timing
from specope.cli.log_options import Data, Progress
from specope.cli.reporting import CrossCheck


def evaluate(
    data: Data,
    *,
    policy: Annotated[
        str,
        typer.Option(
            metavar="MODULE:NAME",
            show_default=False,
            help="The policy: an object in a module of the current folder, in an installed one, or "
            "in a file (path/file.py:name). It maps a batch of observations to action "
            "probabilities or to actions. LOGGED stands for whatever made the log.",
        ),
    ],
    gamma: flags.Gamma,
    horizon: flags.Horizon = None,
    per: flags.Per = None,
    average: flags.Average = False,
    proxies: flags.Proxies = None,
    level: flags.Level = 0.95,
    by: flags.By = None,
    bins: flags.Bins = None,
    overrule: flags.Overrule = None,
    backtest: flags.Backtest = False,
    method: flags.Method = "augspeciv",
    seed: flags.Seed = 0,
    settings: flags.Settings = None,
    jobs: flags.Jobs = None,
    backend: flags.Backend = "local",
    report: flags.Report = None,
    cross_check: CrossCheck = True,
    save: flags.Save = None,
    csv: flags.Csv = None,
    progress: Progress = None,
    words: dict[str, Any],
    loading: dict[str, Any],
) -> Outcome:
    """Estimate a policy's value from a log.

    Prints the expected discounted return from the start states, its interval, and any reason
    to doubt it.

    \b
    Example:
      specope evaluate steps.csv --policy my_agent:policy --gamma 0.99
    """
    asked = {"horizon": horizon, "level": level, "overrule": overrule, "proxies": proxies}
    asked |= timing(per, average, loading)
    asked |= {"backtest": True} if backtest else {}
    chosen = keywords(method, seed, progress, settings, n_jobs=jobs, backend=backend, **asked)

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import evaluate_policy

        return evaluate_policy(dataset, policies[policy], gamma, **chosen)

    specs = {policy: policy}
    return estimate(
        run,
        data,
        loading,
        specs,
        method=method,
        gamma=gamma,
        report=report,
        words=words,
        save=save,
        progress=progress,
        chosen=chosen,
        cross_check=cross_check,
        by=by,
        bins=bins,
        csv=csv,
    )
