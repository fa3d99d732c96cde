"""The constants of importance sampling, with their reasons."""

# Weights are heavy-tailed, so fewer effective episodes than this do not show their own noise.
FEW_EFFECTIVE = 50
# Weights average 1. They may miss that by so many standard errors, and then by this share.
NOISE, MISSING = 3.0, 0.02
LARGEST_TAIL = 0.02  # The share of the return that may lie beyond the end of the episodes.
UNSEEN_VISITS = 0.1  # As for the loop: the visits an episode to pairs that the log lacks.
# Beyond these logarithms a weight has collapsed anyway, and its cube must stay finite.
LEAST_LOG_WEIGHT, MOST_LOG_WEIGHT = -300.0, 100.0

# Models of the behaviour policy and of follow-up.
FOLDS, HIDDEN, BATCH, RATE = 5, (64, 64), 256, 5e-3
TRAINING_ROWS, HELD_OUT_ROWS = 200_000, 2_000  # The second is for each fold.
ROUND, MOST_ROUNDS, PATIENCE = 40, 50, 3  # Steps between looks at the held-out rows, and looks.
CLEAR_GAIN = 3.0  # In held-out log-likelihood. Less is likely to be chance.
COMPONENTS = 4  # Of the mixture that describes an action of several parts or real numbers.
NARROWEST = 0.01  # A component's width, in standard deviations of the logged actions.
PRIOR_ROWS = tuple(4.0**power for power in range(-2, 9))  # Tried as the pull on a state's counts.
FEW_STOPS = 30  # Fewer episodes that break off cannot show what they have in common.
LEAST_FOLLOWED = 1e-4

# A policy that only draws actions is asked so often in all, within these limits for each row.
DRAWS_IN_ALL, LEAST_DRAWS, MOST_DRAWS = 1_000_000, 8, 128
# In standard deviations of the logged actions, each √2 times the one before.
BANDWIDTHS = tuple(2 ** (power / 2) for power in range(-10, 1))
# The narrowest kernel is taken that leaves n to this power of n episodes effective. Theory gives
# 0.8 for one action of one number, and less for more.
KERNEL_POWER = 0.7
ATOM = 0.002  # With this share of the actions exactly on a limit, the logger was clipped there.

STATE_FEATURES, RANK_TOLERANCE = 256, 1e-9  # Of the marginal ratio, where states are not numbered.
KEPT_STARTS = 4096  # So many distinct starts keep the replicates that `by_group` needs.
