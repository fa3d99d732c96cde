"""`specope sensitivity`."""

from typing import Annotated, Any

import typer

from specope.cli import estimation
from specope.cli.command import Outcome
from specope.cli.compare import label_policies
from specope.cli.distribution import numbers, numbers_option
from specope.cli.flag_groups import Asked, Page
from specope.cli.log_options import Data


def sensitivity(
    data: Data,
    *,
    policy: Annotated[
        list[str],
        typer.Option(
            metavar="[LABEL=]MODULE:NAME",
            show_default=False,
            help="A policy, as for evaluate. Repeat it to learn when the winner could change.",
        ),
    ],
    asked: Asked,
    odds: Annotated[
        list[str] | None,
        numbers_option("FACTOR", "A strength of confounding, from 1 up; by default 1.5,2,3."),
    ] = None,
    page: Page,
    words: dict[str, Any],
    loading: dict[str, Any],
) -> Outcome:
    """Bound a value under hidden confounding.

    Prints the values that remain possible if something unlogged moved the odds of each logged
    action by up to a factor. For several policies, it also prints the factor at which another
    could overtake the winner.

    \b
    Example:
      specope sensitivity steps.csv --policy new=agents:v2 --policy now=LOGGED --gamma 0.99
    """
    chosen = estimation.asked_keywords(asked)
    factors = {"odds": numbers(odds, "--odds")} if odds else {}
    if min(factors.get("odds", [1])) < 1:
        raise ValueError("--odds takes factors from 1 up, such as 1.5,2,3. Each works both ways.")
    label, _, spec = policy[0].rpartition("=")
    specs = label_policies(policy) if len(policy) > 1 else {label or spec: spec}

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import sensitivity

        pi = policies if len(policies) > 1 else policies[label or spec]
        return sensitivity(dataset, pi, asked.gamma, **factors, **chosen)

    return estimation.estimate(run, data, loading, specs, asked, chosen, page, words)
