"""`specope compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from specope.cli.command import Outcome
from specope.cli.estimation import (
    Backend,
    Gamma,
    Jobs,
    Method,
    Report,
    Save,
    Seed,
    Settings,
    estimate,
    keywords,
)
from specope.cli.log_options import Data, Progress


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
    gamma: Gamma,
    method: Method = "augspeciv",
    seed: Seed = 0,
    settings: Settings = None,
    jobs: Jobs = None,
    backend: Backend = "local",
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            show_default=False,
            help="Keep each finished fit here, so that the same command resumes a killed run.",
        ),
    ] = None,
    report: Report = None,
    save: Save = None,
    progress: Progress = None,
    loading: dict[str, Any],
) -> Outcome:
    """Rank several policies on one log.

    Prints each policy's value, the differences with their 95% intervals, and which policies cannot
    be told apart.

    \b
    Example:
      specope compare steps.csv --policy current=agents:v1 --policy new=agents:v2 --gamma 0.99
    """
    chosen = keywords(
        method, seed, progress, settings, n_jobs=jobs, backend=backend, checkpoint=checkpoint
    )

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import compare_policies

        return compare_policies(dataset, policies, gamma, **chosen)

    specs = _label(policy)
    return estimate(
        run,
        data,
        loading,
        specs,
        method=method,
        gamma=gamma,
        report=report,
        save=save,
        progress=progress,
    )


def _label(arguments: list[str]) -> dict[str, str]:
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
