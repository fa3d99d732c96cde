"""`specope distribution`."""

import math
from dataclasses import replace
from typing import Annotated, Any

import typer

from specope.cli import estimation
from specope.cli.command import Outcome
from specope.cli.flag_groups import Asked, Page
from specope.cli.log_options import Data
from specope.cli.values import parse_value


def numbers_option(metavar: str, text: str) -> Any:
    said = f"{text} Separate several by commas, or repeat it."
    return typer.Option(metavar=metavar, show_default=False, help=said)


def numbers(given: list[str] | None, flag: str) -> list[float]:
    """What a `numbers_option` was given."""
    parts = [parse_value(part.strip()) for text in given or () for part in text.split(",")]
    for part in parts:
        if type(part) not in (int, float) or not abs(part) < math.inf:
            raise ValueError(f"{flag} got {part!r}, but takes numbers with commas between them.")
    return parts


def distribution(
    data: Data,
    *,
    policy: Annotated[
        str,
        typer.Option(metavar="MODULE:NAME", show_default=False, help="A policy, as for evaluate."),
    ],
    asked: Asked,
    quantile: Annotated[list[str] | None, numbers_option("Q", "A quantile, such as 0.05.")] = None,
    cvar: Annotated[
        list[str] | None, numbers_option("Q", "The mean of this worst share of the episodes.")
    ] = None,
    cdf: Annotated[
        list[str] | None, numbers_option("X", "The chance of a return of at most this.")
    ] = None,
    page: Page,
    words: dict[str, Any],
    loading: dict[str, Any],
) -> Outcome:
    """Estimate how a policy's return varies between episodes.

    Prints quantiles, and the mean of the worst episodes (CVaR), with their intervals.

    \b
    Example:
      specope distribution steps.csv --policy my_agent:policy --gamma 0.99 --cvar 0.1 --cdf 0
    """
    chosen, found = estimation.asked_keywords(asked), []
    places = numbers(quantile, "--quantile"), numbers(cvar, "--cvar"), numbers(cdf, "--cdf")
    if not all(0 <= q <= 1 for q in places[0]) or not all(0 < q <= 1 for q in places[1]):
        raise ValueError("--quantile and --cvar take shares between 0 and 1. Pass 0.05 for 5%.")

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import return_distribution

        found.append(return_distribution(dataset, policies[policy], asked.gamma, **chosen))
        return found[0]

    outcome = estimation.estimate(run, data, loading, {policy: policy}, asked, chosen, page, words)
    if not any(places):
        return outcome
    figures = found[0].to_dict(*places) | {"result": outcome.data["result"]}
    return replace(outcome, text=found[0].summary(*places), data=figures)
