"""The constants of reading a log and a policy. A saved Q depends on the first three."""

LARGEST_SCALED = 20.0  # Standardised values are cut off here, lest one wild row swamp a batch.
SMALLEST_IMAGE_SIDE = 8  # A smaller grid is read as columns.
MOST_BLOCKS = 32  # With more discrete actions, a set of weights for each would dwarf the solve.

# A skewed column's knee is one of these quantiles of its sizes. The gain in normality that is asked
# of it is about that of a log-normal column with a deviation of 0.55.
KNEES, SKEW_GAIN = (0.02, 0.2, 0.5), 0.1
GROWING_STEPS = 1.5  # Such a column that moves in proportion has 2 or more, from half to half.

# Up to the first, each value of a column of labels gets an indicator. Of more labels, those get one
# that have the second's share of the rows, and all get a profile.
MOST_LEVELS, COMMON_LABEL, MOST_INDICATORS = 32, 1 / 128, 1024
PROFILE_WIDTH = 16  # The numbers that describe one of many labels.
PROFILE_ROWS, PROFILE_CELLS = 400_000, 4_000_000  # These bound the memory.
TELLING_EFFECT = 4.0  # Standard errors by which episodes must agree on an effect, among many.
# With more combinations of labels, or a greater share of rows with one of their own, a simulated
# row with a new combination is no sign of a mistake.
MOST_COMBINATIONS, NEW_COMBINATIONS = 5000, 0.01

MOST_STATES = 20_000  # Up to here, a table's sparse solve is quick.
MOST_NEW = 0.1  # The chance of meeting a new state, estimated by the rows whose state occurs once.
TINY_GRID = 64  # So few points on a grid of whole numbers are labels, however rare.

# An episode longer than this share of the log is cut into blocks, so that clusters are many.
LARGEST_CLUSTER, CLUSTER_BLOCK = 1 / 10, 1 / 50

# A policy that gives random draws is asked again until about this many are in hand.
DRAWS_ON_ROWS, DRAWS_ON_STATES, DRAWS_ON_STARTS = 200_000, 400_000, 20_000
DRAWS_FOR_A_MEAN = 3  # It only weights rows, so it can be rough.
ROWS_A_CALL = 65_536  # The policy is asked about so many states at a time.
DRAWS_AMONG_MANY = 4  # Stand in for the exact mean over more than `MOST_BLOCKS` actions.

RARE_ACTION = 100  # An action that was logged less often gains by what its features say.
CATALOGUE, MOST_PROBABILITIES = 1000, 2**30  # So many actions, and of them in all the states.

LEAST_MEAN_DISCOUNT = 0.05  # So no row weighs more than about ten.

SAMPLED_ROWS, PIXELS_A_BATCH, LONGEST_RETURN = 100_000, 500_000, 300
ROWS_A_COEFFICIENT = 10  # With fewer, a solve fits noise.
SHARD, SHARDS_IN_HAND = 65_536, 4  # These bound the memory of a pass over the log.

# The chance of follow-up is counted in cells of about so many rows, among a sample of the log.
FOLLOW_UP_CELL, FOLLOW_UP_CELLS, FOLLOW_UP_ROWS = 50, 1000, 100_000
LEAST_FOLLOWED = 0.01  # An ending keeps some weight, even where no survivor was followed.
BLOCKS_APART = 100.0  # In standard deviations, so that rows of different actions are never alike.
RAW_COLUMNS = 256  # So many of an image's numbers are enough to tell which images are alike.

# The classifiers of the logger's actions. These take about a fifth of a second.
SUPPORT_ROWS, SUPPORT_HIDDEN, SUPPORT_STEPS = 40_000, (32, 32), 150
TELLING_ABSENCE = 7.0  # An action that is expected so often is absent by chance once in a thousand.

# The state's fixed basis. More columns give way to a quarter as many principal components, and the
# hinges are shared out among the columns.
BASIS_ROWS, BASIS_COLUMNS, HINGES, MOST_HINGES = 4096, 256, 48, 7
FREQUENCIES = (0.5, 5.0)  # Of Fourier features, over the standard deviation of the states.

# The model of the behaviour policy. Boosted trees cost in proportion to the number of actions.
BEHAVIOUR_ROWS, LOGISTIC_STEPS, MOST_FOR_TREES, MOST_LEAVES = 30_000, 20, 16, 256
TREES = {
    "max_iter": 20,
    "learning_rate": 0.3,
    "max_leaf_nodes": 6,
    "l2_regularization": 10.0,
    "early_stopping": False,
    "random_state": 0,
}
LEAST_OF_USUAL = 0.01  # A modelled propensity is at least this share of the action's frequency.
BANDWIDTH = 0.7  # Of a real part of an action. Silverman's rule has about 1 here.
DRAWS_FOR_A_RATIO = 32  # At most, of a random policy in each logged state.
