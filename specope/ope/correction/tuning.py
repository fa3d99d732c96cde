"""The constants of the doubly robust estimate."""

ROWS_A_PASS = 8192
TRIAL_ROWS = 40_000  # So many rows tell whether the estimate is worth a pass over all of them.
NEGLIGIBLE_RATIO = 1e-3  # Rows that count for less than this share of the mean row are skipped.
LEAST_ROWS = 20  # With fewer effective rows, the estimate cannot tell its own noise.
RIDGE_ROWS = 0.5  # The ridge is worth so many effective rows. Ten times this leaves a bias.
# A kernel narrows through these multiples of the bandwidth, while the TD errors within it curve by
# so many standard errors. Its bias is of higher order than that curve, and so below its noise.
WIDTHS, CURVED = (2.0, 1.0, 0.5), 3.0
MOST_LEVERAGE = 0.9

# In a catalogue, so many axes of the state are crossed with so many of the item's features, and a
# random policy is drawn twice so often.
MOST_AXES, ITEM_DRAWS = 16, 4
Q_KNOTS = (0.1, 0.5, 0.9)  # Quantiles of Q at the policy's choices.
# Each kernel spans one of these shares of the rows. It may be so many times as noisy as the first.
NEAREST_SHARES, CHEAP = (1 / 3, 0.1, 0.03, 0.01), 1.25
# Or it must move the estimate by so many standard errors. A false alarm is an error of that size.
SURE = 4.0
SHARPER = 2.0  # A network rounds a kink off, and shows about a half of the bias that it causes.

# The doubly robust estimate has half the weight if it leaves this share of the errors in play, or
# adds noise of this share of the usual range. With less than the least weight, it is left out.
MISFIT, NOISY_CORRECTION, LEAST_CORRECTION = 0.5, 0.08, 0.1
CHANCE = 3.0  # So many standard errors of a gap are put down to chance.
