"""The constants of the built-in estimators that are not among the user's `Settings`."""

FEW_WEIGHTS = 100_000  # Threads do not speed up a smaller network.

LOOP_ROWS = 20_000  # These only steer the features. The last solve takes every row.
LOOP_COEFFICIENTS = 600  # Each iteration's solve costs the cube of their number.
LEAST_WIDTH = 3  # The fewest features that BIC may leave a block.
STARTS = 4000  # So many start states are enough to tell whether the estimate has settled.
USUAL_WIDTH = 64  # The width for which `learning_rate` is meant.
FIRST_ROWS = 100_000  # The features that all policies share have no weights to pick their rows.
AMPLE = 8  # So many times the effective rows, drawn by weight, add an eighth to the variance.
NARROW = 8  # The fewest principal components of each fit in a last solve that is narrowed.
OUTCOME_ITERATIONS = 2  # The further outcomes adapt the features in so many iterations' steps.
DIVERGED = 1e12  # Values this many times the largest reward never come back.
# An update of a table leaves `prior_share` of its error. Below the first of these, less is left
# than the last update took away. Below the second, the features no longer matter.
MINOR_SHARE, NEGLIGIBLE_SHARE = 0.5, 1e-4
EXTRA_ROUNDS = 2  # Above the first, an update is little more than one backup, so it makes more.
PRIOR_ROWS = 20  # A table's learned Q is smooth: it is shrunk as by so many rows of each action.
MOST_PAIRS = 20_000  # It is regressed on a sample of the pairs, as the loop is on one of the rows.

BASELINE_ROWS = 200_000  # FQE and DFIV have no last solve, so they train on more than the loop.
DFIV_RIDGE = 1e-4  # Just keeps a batch's solves regular.
