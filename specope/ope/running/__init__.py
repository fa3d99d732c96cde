"""Runs any estimator: on one policy or many, here or on workers, afresh or from a checkpoint."""

from specope.ope.running.keys import describe_settings
from specope.ope.running.outcome import tested
from specope.ope.running.preparation import Preparation
from specope.ope.running.prepared import PreparedLog
from specope.ope.running.question import Question
from specope.ope.running.runner import answer, check_names
from specope.ope.running.stages import StagedEstimator
