"""The sentences of a result's `plan`."""

from specope.ope.bellman import Solution
from specope.ope.context import Context
from specope.ope.correction import Correction
from specope.ope.simulator import Coverage, Simulator
from specope.ope.trust import Evaluation
from specope.support.advice import Advice, Option

NO_ROLLOUTS = Advice(
    "The policy failed on simulated states, so coverage was not measured and there is no second "
    "opinion. Make it accept any state in the logged range, or pass `%s`. ({})",
    Option("simulator", False),
)


def prepared(context: Context, simulator: Simulator | None) -> str:
    log = context.log
    if simulator is not None:
        model = f"A {'deep' if simulator.deep else 'small'} model of the dynamics was learned."
    elif log.states is not None:
        model = f"Its {len(log.states.keys):,} states are few enough to count."
    elif not context.settings.simulator or context.settings.update == "explicit":
        model = "The settings ask for no simulator."
    else:
        model = "No simulator suits its observations or its one-step episodes."
    shared = " First features were learned for all policies." * bool(context.shared_features)
    return f"The log's {len(log):,} rows were checked and coded. {model}{shared}"


def covered(coverage: Coverage) -> str:
    return (
        f"The policy took {len(coverage.visits):,} steps in the simulator, to show where it goes. "
        f"The log covers {1 - coverage.uncovered:.0%} of them."
    )


def fitted(solution: Solution, features: str) -> str:
    learned = solution.learned
    ending = "when it had settled" if learned.converged else "before it had settled"
    solve = "in a table" if solution.table.size else f"in the features of {features}"
    return f"The loop made {len(learned.history)} solves for Q {solve}, and stopped {ending}."


def corrected(correction: Correction | None, only_tests: bool) -> str:
    if correction is None:
        return "The weighted TD errors were too noisy, or their weights unsound, and are left out."
    use = "test the value of a baseline" if only_tests else "take out the bias of the fit"
    return f"The TD errors were weighted by an occupancy ratio of their own, to {use}."


def combined(evaluation: Evaluation) -> str:
    correction = evaluation.corrected_share
    rollouts = (1 - correction) * evaluation.weight
    return (
        f"By their errors, the fit has {1 - correction - rollouts:.0%} of the weight, the rollouts "
        f"{rollouts:.0%} and the corrected fit {correction:.0%}."
    )
