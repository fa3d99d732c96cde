"""The constants of the built-in estimators that are not among the user's `Settings`."""

# Ten policies that share their features take about as long as three that do not.
SMALLEST_GROUP, LARGEST_GROUP = 4, 10
FEW_WEIGHTS = 100_000  # Threads do not speed up a smaller network.

LOOP_ROWS = 20_000  # These only steer the features. The last solve takes every row.
LOOP_COEFFICIENTS = 600  # Each iteration's solve costs the cube of their number.
LEAST_WIDTH = 3  # The fewest features that BIC may leave a block.
STARTS = 4000  # So many start states are enough to tell whether the estimate has settled.
USUAL_WIDTH = 64  # The width for which `learning_rate` is meant.
GATHERED = 10  # Gathering so many batches at a time saves calls, and fits the cache.

DIVERGED = 1e12  # Values this many times the largest reward never come back.
# An update of a table leaves `prior_share` of its error. Below the first of these, less is left
# than the last update took away. Below the second, the features no longer matter.
MINOR_SHARE, NEGLIGIBLE_SHARE = 0.5, 1e-4
EXTRA_ROUNDS = 2  # Above the first, an update is little more than one backup, so it makes more.
PRIOR_ROWS = 20  # A table's learned Q is smooth: it is shrunk as by so many rows of each action.
MOST_PAIRS = 20_000  # It is regressed on a sample of the pairs, as the loop is on one of the rows.

# Where the weights leave so small a share of the log, a trial on so many times that tests them.
FEW_EFFECTIVE, TRIAL_ROWS = 0.03, 8

# The long run. Its `steps` are those of one iteration, which holds several backups.
LONG_RUN = {
    "hidden": (64, 64),
    "n_fits": 4,
    "batch_size": 380,
    "steps": 36,
    "min_iterations": 80,
    "max_iterations": 80,
    "learning_rate": 7e-3,
}
# Actions with a head each have no first stage, and its time goes to wider networks.
WIDE_RUN = LONG_RUN | {
    "hidden": (128, 128),
    "n_fits": 2,
    "batch_size": 768,
    "steps": 30,
    "learning_rate": 2e-3,
}
LONG_DELTA = 1000.0  # If none was given. Cross-entropy has a far flatter slope than the other term.
LONG_ROWS, SPECTRAL_ROWS = 250_000, 64  # In all, and in a batch's spectral term.
# This share of the weight goes by nearness to the policy's action, on the scale of the distance
# within which that share of the rows lie.
NEAR_SHARE, NEAR_ROWS = 0.7, 0.2
LONG_MOMENTUM = 0.3  # The outcomes follow the network, so more momentum makes it swing.
LONG_STARTS = 1000  # Its value is a mean over many iterations, so each needs few start states.
ATOMS, ATOM_MARGIN = 25, 0.25
LEAST_CHANCE = 1e-8  # Else some odds sink to denormal numbers, with which products are slow.
LONG_HORIZONS = 9  # The later half of so many has all but forgotten the first guess.
STEPS_A_BACKUP = 3  # With fewer, the network lags behind its backups.
WARM_UP, LAST_RATE = 30, 0.04  # The rate rises for so many steps, and falls to this share.
# An exact solve checks it. In more of each fit's features, that would be too noisy.
CHECKED_WIDTH, CHECKED_ROWS = 32, 80_000
# Its error: the later half holds about so many swings, and all share this part of the usual range.
SWINGS, LONG_ERROR = 2, 0.05
# On control tasks the usual run's fits share a bias, of up to five times its standard error. So
# it stands only where that error is within this share of the usual range.
TIGHT = 0.02
ROWS_FOR_LONG_RUN = 50_000  # A smaller log has few new rows to give, and stays quick.

# The long run's first stage. A wider step is cut down to its leading principal components.
FIRST_STAGE_WIDTH, FIRST_STAGE_BLOCKS, FIRST_STAGE_OUTPUTS = 96, 3, 32
FIRST_STAGE_BATCH, FIRST_STAGE_RATE = 512, 1e-2
FIRST_STAGE_EPOCHS = 5  # With many more, it would learn each row's noise.

BASELINE_ROWS = 200_000  # FQE and DFIV have no last solve, so they train on more than the loop.
BACKUPS_A_HORIZON, MOST_BACKUPS = 6, 1000  # Six horizons leave exp(-6) of the return.
FQE_REPORTS = 20
DFIV_RIDGE = 1e-4  # Just keeps a batch's solves regular.
