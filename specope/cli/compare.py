"""`specope compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from specope.cli import flags
from specope.cli.command import Outcome
from specope.cli.estimation import estimate, keywords, timing
from specope.cli.log_options import Data, Progress
from specope.cli.reporting import CrossCheck


def compare(
    data: Data,
    *,
    policy: Annotated[
        list[str],
        typer.Option(
            metavar="[LABEL=]MODULE:NAME",
            show_default=False,
            help="A policy, as for evaluate, with a label if you wish. Repeat it for each policy.",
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
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            show_default=False,
            help="Keep each finished fit here, so that the same command resumes a killed run.",
        ),
    ] = None,
    report: flags.Report = None,
    cross_check: CrossCheck = True,
    save: flags.Save = None,
    csv: flags.Csv = None,
    progress: Progress = None,
    words: dict[str, Any],
    loading: dict[str, Any],
) -> Outcome:
    """Rank several policies on one log.

    Prints each policy's value, the differences with their intervals, and which policies cannot be
    told apart. With --policy LOGGED, it prints each one's gain over whatever made the log.

    \b
    Example:
      specope compare steps.csv --policy now=LOGGED --policy new=agents:v2 --gamma 0.99
    """
    asked = {"horizon": horizon, "level": level, "overrule": overrule, "proxies": proxies}
    asked |= timing(per, average, loading)
    asked |= {"backtest": True} if backtest else {}
    chosen = keywords(
        method,
        seed,
        progress,
        settings,
        n_jobs=jobs,
        backend=backend,
        checkpoint=checkpoint,
        **asked,
    )

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import compare_policies

        return compare_policies(dataset, policies, gamma, **chosen)

    specs = label_policies(policy)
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


def label_policies(arguments: list[str]) -> dict[str, str]:
    """Each policy by its label, which is its name in the module unless two share that."""
    if len(arguments) < 2:
        raise ValueError("A comparison needs --policy at least twice. For one, use evaluate.")
    # The last "=", so that a label such as lr=0.1 may hold one.
    pairs = [argument.rpartition("=")[::2] for argument in arguments]
    short = [label or spec.rpartition(":")[2].removesuffix("()") for label, spec in pairs]
    specs: dict[str, str] = {}
    for (label, spec), name in zip(pairs, short, strict=True):
        label = label or (name if short.count(name) == 1 else spec)
        if not label.isprintable():
            raise ValueError(f"The label {label!r} holds control characters. Use plain text.")
        if label in specs:
            raise ValueError(
                f"Two policies are called {label!r}. Give each its own label, as in "
                "--policy new=module:name."
            )
        specs[label] = spec
    return specs
