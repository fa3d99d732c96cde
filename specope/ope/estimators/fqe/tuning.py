"""The constants of fitted Q-evaluation."""

HORIZONS, MOST_BACKUPS = 9, 1000  # The later half of so many has all but forgotten the first guess.
# The setting `steps` is for so many backups. With fewer, the network lags behind them.
BACKUPS_A_ROUND = 20
# Or it is for one of `min_iterations`, which are made up to so many times over on a large log.
ROUNDS, ROWS_A_ROUND = 4, 12_500
WARM_UP, LAST_RATE = 30, 0.04  # The rate rises for so many steps, and falls to this share.
MOMENTUM = 0.3  # The targets follow the network, so more momentum makes it swing.
REPORTS, STARTS = 20, 1000  # The value is a mean over many reports, so each needs few starts.

ATOMS, REACH = 31, 6.0  # They reach so many times half the range of the logged returns.
UNSEEN = 1e-4  # The first probability of a return that was never logged.
LEAST_PROBABILITY = 1e-8  # Else some odds sink to denormal numbers, with which products are slow.
# This share of the weight goes by nearness to the policy's action, on the scale of the distance
# within which that share of the rows lie.
NEAR_SHARE, NEAR_ROWS = 0.7, 0.2
CHECKED_WIDTH = 32  # An exact solve in more of each fit's features would be too noisy a check.

# A wider step is cut down to its leading principal components.
FIRST_STAGE_WIDTH, FIRST_STAGE_BLOCKS, FIRST_STAGE_OUTPUTS = 96, 3, 32
FIRST_STAGE_BATCH, FIRST_STAGE_RATE = 512, 1e-2
FIRST_STAGE_EPOCHS = 5  # With many more, it would learn each row's noise.
