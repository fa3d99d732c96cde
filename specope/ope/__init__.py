"""Off-policy evaluation: the iterative evaluator, its baselines, intervals and comparisons."""

from specope.ope.api import IterativeNPIVEvaluator, compare_policies, evaluate_policy, sweep
from specope.ope.comparison import Baseline, Comparison, Difference
from specope.ope.methods import METHODS
from specope.ope.result import Diagnostics, PolicyValue
from specope.ope.settings import Iteration, Settings
from specope.ope.sweeps import Sweep

__all__ = [
    "METHODS",
    "Baseline",
    "Comparison",
    "Diagnostics",
    "Difference",
    "Iteration",
    "IterativeNPIVEvaluator",
    "PolicyValue",
    "Settings",
    "Sweep",
    "compare_policies",
    "evaluate_policy",
    "sweep",
]
