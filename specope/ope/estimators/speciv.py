"""SpecIV: the same loop, with features that ignore the outcome."""

from typing import Any

from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.support.advice import AdvisedError, Option


class SpecIVEvaluator(IterativeNPIVEvaluator):
    name = "speciv"

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{"delta": 0.0, **settings})
        if self.settings.delta != 0:
            raise AdvisedError(
                '`%s` means `delta` 0. Use "augspeciv" to set `%s`.',
                Option("method", "speciv"),
                Option("delta"),
            )
