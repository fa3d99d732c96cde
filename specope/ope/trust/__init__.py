"""How wide an interval is, and each reason to doubt an estimate."""

from specope.ope.trust.doubts import doubts_of, doubts_of_any_estimate, is_thin
from specope.ope.trust.evaluation import Evaluation
