"""Whether a policy's logged rows can carry its estimate, or simulated ones must fill in."""

from collections.abc import Callable, Mapping, Sequence

from specope.ope.bellman import LearnedQ, solve_on_all_rows
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.base import Coverages
from specope.ope.inputs import TargetPolicy, WeightedRows
from specope.ope.trust import Evaluation, is_thin


def evaluate_with_filling(
    context: Context,
    group: Sequence[WeightedRows],
    coverage: Coverages,
    loop: Callable[[Sequence[WeightedRows]], dict[WeightedRows, LearnedQ]],
) -> dict[TargetPolicy, Evaluation]:
    """Run the `loop`, and solve on every row. Where the logged rows prove thin, solve once more
    with simulated ones."""
    settings = context.settings

    def can_fill(rows: WeightedRows) -> bool:
        return settings.simulated_rows and rows.weights is not None and rows.simulated is None

    def solved(fits: Mapping[WeightedRows, LearnedQ]) -> dict[TargetPolicy, Evaluation]:
        found = {}
        solutions = solve_on_all_rows(context, fits, solve=settings.update == "implicit")
        for rows, solution in zip(fits, solutions, strict=True):
            evaluation = Evaluation(settings, rows.target, solution, coverage[rows.target])
            if not (can_fill(rows) and is_thin(evaluation)):
                found[rows.target] = evaluation
        return found

    # Where few rows carry the weight, the features are learned with the simulated rows from the
    # start, and a trial solve on those few tells whether the estimate can do without them.
    filled = {
        rows: own.filled()
        for rows in filter(can_fill, group)
        if (own := coverage[rows.target]) and rows.effective_rows < tuning.FEW_EFFECTIVE * len(rows)
    }
    fits = loop([filled.get(rows, rows) for rows in group])
    trials = {
        rows.thinned(int(tuning.TRIAL_ROWS * rows.effective_rows), rows.target.rng): fits[more]
        for rows, more in filled.items()
    }
    passed = solved(trials)
    logged = {more: rows for rows, more in filled.items() if rows.target in passed}
    found = solved({logged.get(rows, rows): q for rows, q in fits.items()})
    # The features need no second training.
    thin = {
        own.filled(): q
        for rows, q in fits.items()
        if (own := coverage[rows.target]) and rows.target not in found
    }
    return found | solved(thin)
