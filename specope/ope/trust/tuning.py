"""The constants behind `reliable`. An error of 5% of the range of returns must not pass."""

# Shares of that range: half an interval, and a gap between estimators.
WIDE, DISAGREEMENT = 0.035, 0.04
WIDE_IN_PRACTICE = 0.08  # Of the usual range, which can be a small part of what the rewards allow.

# A low effective share does no harm if it leaves ample rows, and so few rows or clusters always do.
LOW_SHARE, AMPLE_ROWS, FEW_ROWS, FEW_CLUSTERS = 0.01, 10_000, 30, 4


# An error is at most the chance of meeting what the log lacks, times the range of returns.
# Residuals at many separate pairs partly cancel, so more is allowed in all than at any few.
UNSEEN, UNSEEN_IN_ALL = 0.04, 0.1
PROBES = 4096  # The states in which the policy's actions are held against the logger's.

# Where the dynamics need a deep model, the loop and the simulator share an error of about this
# share of the usual range.
SHARED_WITH_CONTACTS = 0.02
# A simulator's error, as such a share, grows as its members disagree more on the visits than on the
# log, up to that of a blind guess.
BY_DISAGREEMENT, LARGEST_MODEL_ERROR = 0.6, 0.35
NOVEL = 3.0  # On the benchmark tasks, policies that the log covers stay under 2.5.
WORTH_NOTING = 0.1  # The simulator's share of a value, from which the result says it in words.
OUTWEIGHED = 2 / 3  # With more weight on the rollouts, the loop's faults only widen the interval.

NEGLIGIBLE = 1e-6  # A probability this small is a softmax's tail, and no wish of the policy.
ENDLESS = 1e6  # So many expected steps mean that episodes do not end.
