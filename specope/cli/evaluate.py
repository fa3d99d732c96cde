"""`specope evaluate`."""

from typing import Annotated, Any

import typer

from specope.cli.command import Outcome
from specope.cli.estimation import asked_keywords, estimate, valuing_keywords
from specope.cli.flag_groups import Asked, Page, Valuing
from specope.cli.log_options import Data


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
    asked: Asked,
    valuing: Valuing,
    page: Page,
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
    chosen = asked_keywords(asked, **valuing_keywords(valuing, loading))

    def run(dataset: Any, policies: dict[str, Any]) -> Any:
        from specope import evaluate_policy

        return evaluate_policy(dataset, policies[policy], asked.gamma, **chosen)

    specs = {policy: policy}
    return estimate(run, data, loading, specs, asked, chosen, page, words, valuing)
