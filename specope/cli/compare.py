"""`specope compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from specope.cli.command import Outcome
from specope.cli.estimation import asked_keywords, estimate, valuing_keywords
from specope.cli.flag_groups import Asked, Page, Valuing
from specope.cli.log_options import Data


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
    asked: Asked,
    valuing: Valuing,
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            show_default=False,
            help="Keep each finished fit here, so that the same command resumes a killed run.",
        ),
    ] = None,
    page: Page,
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
    chosen = asked_keywords(asked, checkpoint=checkpoint, **valuing_keywords(valuing, loading))

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import compare_policies

        return compare_policies(dataset, policies, asked.gamma, **chosen)

    specs = label_policies(policy)
    return estimate(run, data, loading, specs, asked, chosen, page, words, valuing)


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
