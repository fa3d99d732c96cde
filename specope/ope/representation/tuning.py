"""The constants of the learned state. A saved one depends on those of the first block."""

LEAST_SIDE, USUAL_SIDE = 8, 32  # A smaller grid is read as columns, and a larger is averaged down.
FILTERS, KERNEL, STRIDE = 4, 4, 2
HIDDEN = (64,)
MOST_EXACT = 32  # So many numbers beside the images or wide vectors join the state as they are.
LARGEST_SCALED = 10.0  # Standardised columns and outcomes are cut off here.

MOST_COLUMNS = 256  # The simulator cannot step wider observations.
# The states that are tried, each of which begins with the one before. Four numbers explain the
# logger's outcomes as well, but drop what only another policy depends on, and misvalue that one.
SIZES = (8, 16)
WORTH_MORE_WEIGHTS = 0.04  # A larger state or reader has to explain so much more of the outcomes.

RESPONDING = 0.05  # The share of the places at which a filter passes its first threshold.
COMPONENTS, COMPONENT_ROWS = 128, 4096
MOST_ROWS, MOST_BYTES = 100_000, 200_000_000  # Of the observations that are held for training.
# One block of rows in so many is held out. Rows of a block are too alike to be parted.
BLOCKS, HELD_OUT_EVERY, MOST_HELD_OUT = 200, 8, 2048

FEATURES, DELTA = 16, 3.0
# The action that was taken, as an outcome, has the weight of about three others. It is all that
# asks for a speed as exact as the effect of one action on it.
ACTION_DELTA = 5.5
DISCOUNTS = (0.7, 0.95)  # Of the logged returns that are outcomes.
BATCH, RATE, WARM_UP, TESTS = 128, 5e-3, 20, 4
EFFORT, FILTER_EFFORT = 4, 3  # Steps of training for each square root of the number of rows.

FILTER_BATCH, FILTER_RATE = 64, 1e-2
# A slow speed shows only in a prediction of many steps.
FILTERED_STEPS, PREDICTED_STEPS, SWEEPS = 6, 12, 12

MOST_BY_HEART = 0.15  # States that ignore a background have about 0.05, and others 0.25.
STATE_ERROR = 0.02  # The standard error that a learned state adds, as a share of the usual range.
MOST_SHARED = 0.01  # The share of the rows whose observation may have the state of another.
SLACK = 0.25  # The frame that is shown may lie so much further off than the nearest.
BYTES_SHOWN = 32_000_000  # Of the frames in one call of a policy.
