"""The constants of summarising the past, and of judging what is left of it."""

LAGS = 4  # So many steps are kept apart, and earlier ones enter through moving averages.
DECAYS = (0.6, 0.8, 0.9, 0.97, 0.995)  # Of those averages. Together they span most slow filters.
STEPS_AHEAD, DECAYS_AHEAD = 3, (0.7, 0.9)  # The same for the future that is to be predicted.
# Wider observations, actions and whole states give way to so many principal components.
OBSERVED, ACTED, STATE_COLUMNS = 24, 8, 96
READ_COLUMNS = 256  # Those come from a sample of so many columns.
LARGEST_SIGNAL = 5.0  # In standard deviations, lest one wild row be remembered for long.
LEAST_STD = 1e-3  # A filter that varies less holds only rounding.

LEAST_ROWS, FITTED_ROWS, IMPUTED_FROM = 200, 50_000, 10_000  # That have a past.
STRETCH = 50  # Rows of a long episode that are held out together.
FOURIER_FEATURES = 64
# Ridges, as shares of a column's variance. That of the future hides what barely varies, such as
# the part of a deterministic step that the features of the present miss.
PAST_RIDGE, FUTURE_RIDGE = 1e-5, 0.02
LEAST_CORRELATION, CHANCE_CORRELATION = 0.1, 5.0  # The second is over the root of the rows.
MOST_SUMMARIES = 16
STEPS_BESIDE_SUMMARIES = 2  # The checks look no further back for products with the present.
NOISE_PENALTY = 100.0  # So a sensor is left out of the summaries if over 1% of it is noise.

# The evidence of hidden state. Z and MISFITS are those of the checks of a log, and the other two
# are shares of the variance of a step's outcome, and of its action.
TESTED_ROWS, Z, MISFITS = 30_000, 4.5, 6
LEAST_OF_STEP, LEAST_OF_ACTION = 1e-3, 5e-3

# The solves that tell how far it moves a value. Each action has features of its own.
TEST_COMPONENTS, TEST_FEATURES, TEST_RIDGE = 12, 192, 1e-5
CHANCE = 2.5  # Standard errors of a movement that may be noise.

# A policy's memory of more numbers than the first gives way to one of so many principal components:
# the fewest that hold this share of its variance, and change its answers by no more than the next.
EXACT_MEMORY, MEMORY_COMPONENTS, MEMORY_VARIANCE, SLIGHT_CHANGE = 16, (2, 4, 8, 16), 0.95, 0.01
LARGE_CHANGE = 0.05  # A greater change is a doubt.
PROBED_MEMORIES = 4096
REPEATED_STEPS = 20  # So many steps of a replay are taken twice, to catch a random memory.
