"""Off-policy evaluation. Data flows through `inputs`, `simulator`, `bellman`, `trust`, `results`.

The `estimators` are made of those parts, and `running` takes any estimator through its work.
"""

from specope.ope.api import compare_policies, evaluate_learner, evaluate_policy, prepare, sweep
from specope.ope.backtesting import backtest
from specope.ope.decisions import (
    CrossCheck,
    ReturnDistribution,
    Sensitivity,
    SensitivityComparison,
    cross_check,
    return_distribution,
    sensitivity,
)
from specope.ope.estimator import LOGGED, Estimate, Estimator, EstimatorError, Problem
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.estimators.registry import METHODS
from specope.ope.results import (
    Backtest,
    Baseline,
    Comparison,
    Diagnostics,
    Difference,
    Groups,
    PolicyValue,
    Stage,
    Sweep,
)
from specope.ope.running import PreparedLog
from specope.ope.settings import InnerEstimator, Iteration, Settings

__all__ = [
    "LOGGED",
    "METHODS",
    "Backtest",
    "Baseline",
    "Comparison",
    "CrossCheck",
    "Diagnostics",
    "Difference",
    "Estimate",
    "Estimator",
    "EstimatorError",
    "Groups",
    "InnerEstimator",
    "Iteration",
    "IterativeNPIVEvaluator",
    "PolicyValue",
    "PreparedLog",
    "Problem",
    "ReturnDistribution",
    "Sensitivity",
    "SensitivityComparison",
    "Settings",
    "Stage",
    "Sweep",
    "backtest",
    "compare_policies",
    "cross_check",
    "evaluate_learner",
    "evaluate_policy",
    "prepare",
    "return_distribution",
    "sensitivity",
    "sweep",
]
