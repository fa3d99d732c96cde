"""Questions beyond the value: how bad the bad cases are, what hidden confounding could do, and
whether other evidence agrees."""

from specope.ope.decisions.answer import Answer
from specope.ope.decisions.cross_checking import CrossCheck, checked, cross_check, objections
from specope.ope.decisions.distribution import return_distribution
from specope.ope.decisions.distribution_result import ReturnDistribution
from specope.ope.decisions.evaluated import Evaluated, estimated, is_logged, with_names
from specope.ope.decisions.sensitivity_analysis import sensitivity
from specope.ope.decisions.sensitivity_result import Sensitivity, SensitivityComparison
