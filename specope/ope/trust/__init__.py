"""How wide an interval is, and each reason to doubt an estimate."""

from specope.ope.trust.doubts import doubts_of, doubts_of_any_estimate, note_on_simulator
from specope.ope.trust.evaluation import Evaluation
