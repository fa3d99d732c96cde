"""The constants of the simulator, its rollouts and the cells that measure coverage."""

from typing import NamedTuple


class Budget(NamedTuple):
    members: int
    steps: int  # Of the small model.
    visits: int
    bootstrap: bool  # Each member reweights the episodes, so their spread holds sampling noise.


GUIDE = Budget(members=2, steps=1000, visits=120_000, bootstrap=False)  # Beside the loop.
ESTIMATOR = Budget(members=5, steps=2000, visits=400_000, bootstrap=True)  # In place of it.

MOST_COLUMNS = 256  # The models cannot step wider observations.
TRAINING_ROWS = 200_000  # Training would hardly see more.
ENDING_HIDDEN, ENDING_BATCH = (48, 48), 512
ENDINGS_A_BATCH = 32  # However rare they are, since they decide the return.

AMPLE_ROWS = 20_000  # A smaller log is learned sooner, and more steps would only fit its noise.
COMPONENTS = 3  # One Gaussian would smear distinct outcomes, such as those of a slipped action.
BATCH, RATE = 256, 1e-2
OUTCOME_STEPS = 300  # Of the regression of further outcomes, which sees where a step led.
# Noise that the likelihood allows for free, in units of a step's std. The model's own small
# residuals go there, and are not drawn as if the task were that random.
LEAST_NOISE = 0.08

# In the median column, the small model's members disagree by about 0.003 of a step's std on
# classic control, and by 0.02 or more where there are contacts.
WELL_LEARNED = 0.01
ROWS_FOR_DEEP = 30_000  # A smaller log cannot feed the deep model, and stays quick.
# Wider blocks, gated units and weight decay are no better. Layer norm steps less exactly near the
# log, though somewhat better far from it.
DEEP_WIDTH, DEEP_BLOCKS, DEEP_GAIN, DEEP_BATCH, DEEP_RATE = 64, 6, 3.0, 768, 1.5e-2
DEEP_STEPS, LEAST_STEPS = 4200, 100  # The first is for `TRAINING_ROWS`, and takes about a minute.
MOST_LEVERAGE = 8.0  # Times the mean. A row that lies further out gains no more weight.
SPARSITY = 20.0  # The price, in rows, of an input to the endings' network: most rules read few.
ROWS_A_NOISE_CELL = 50  # Enough to hold an outcome of one in ten.
CLONE_SIZE = 96, 4  # The width and the blocks of a copy of the logger.

# The deep members' disagreement on a policy's visits, past which the early-stopped ensemble
# steps about as well as they do, and its mean return is far steadier.
MOST_DISAGREEMENT = 0.2
ENSEMBLE_MEMBERS, ENSEMBLE_SIZE = 6, (96, 2)
ENSEMBLE_STEPS, ENSEMBLE_BATCH, ENSEMBLE_RATE = 400, 512, 1e-2

THIN = 0.01  # States that lie within so many stds of a quadratic surface are kept to it.
MOST_CONSTRAINTS, DAMPING = 8, 1e-2  # Some may repeat others, so the step back is damped.
MOST_CONSTRAINED = 40  # The search costs the sixth power of the number of columns.
CONSTRAINT_ROWS, ROWS_A_TERM = 10_000, 10  # Some surface passes through any few rows.

LEEWAY = 0.3  # A state beyond the logged range by this share of a usual step has left the log.
# A rollout ends after so many steps beyond that range. Good policies overshoot it only briefly.
MOST_STRAYS = 7.0
ENOUGH_ENDINGS = 10  # Any column that happens to be extreme in fewer seems to have caused them.
ROWS_AT_A_WALL = 5  # So many rows never share the extreme of a free column.
WALL_MARGIN = 0.3  # In a step's stds. From 0.1 to 1, it makes little difference.
LEAST_SLOPE = 1.0  # Of the log odds of an ending, by a column's std.
REMAINDER, LONGEST = 0.01, 3000  # Rollouts stop at this discounted weight, or at this step.
BATCHES = 8  # Of each member's rollouts. Their scatter gives the Monte Carlo error.
PROBES = 4096  # The rows on which disagreement is measured.
LEAST_DISAGREEMENT = 0.002  # A multiple of less than this is still no guess.

ROWS_A_CELL, MOST_CELLS = 8, 20_000  # Fine enough to follow a policy, yet each count is steady.
MOST_DIMENSIONS = 8  # A k-d tree is no faster than a scan in many more.
NEAR = 0.99  # A visit is covered if it is as near to an anchor as this share of logged rows are.
MOST_PROBES = 1_000_000  # The rows that fix that distance, which are held in memory.
GAPS = 0.1  # Ten times the uncovered share that the log's own rows have.
EFFECTIVE_ROWS = 2000  # With fewer, the noise that weights add outweighs the bias they remove.
LEAST_FLAT_SHARE = 0.01  # Keeps Q sound where the policy does not go.
