"""The constants of the networks and the solves. A saved Q depends on the first."""

IMAGE_FEATURES = 64
MOST_LINEAR = 24  # Up to so many inputs are features too. More would crowd out the learned ones.
PHI_HIDDEN = (32, 32)  # phi only steers psi, and no Q is read from it.

WHITENING_FLOOR = 1e-5  # Directions with less of the mean variance are not blown up to full size.
WHITENING_ROWS = 2048  # The loop's basis need only be well conditioned, not exact.
FLOAT32_ERROR = 4e-9  # As a share of C's largest eigenvalue, which a few extreme rows make huge.
SAFE_ROUNDING = 0.03  # Rounding as large as ridge / horizon wrecks a solve. This share is safe.
ROWS_FOR_FLOAT32 = 100_000  # Past so many rows float32 is tried first, since it halves the time.

SAMPLE_ROWS = 20_000  # Enough to whiten the last solve's basis, and to tell a group's noise.
COMPANION_ROWS = 10_000  # Enough for V and the ratio as functions, and to compare projected errors.
V_RIDGE, RATIO_RIDGE = 1e-6, 1e-3  # V is known at each of those rows, and the ratio is noisy.
FINAL_COEFFICIENTS = 1200  # A row's products cost the square of their number.
UNSTEADY = 0.04  # Of Q's range. A joined solve as noisy as this is no better than one fit's.
INSTRUMENTS = 48  # Enough Fourier features to see an error, and too few to fit its noise.

WINDOW = 3  # So many estimates must agree, since two can by chance.
BUDGET_TOLERANCE = 0.03  # Those that come from gradient steps alone never quite rest.

COUNTED_ROWS = 1 << 20  # A table counts so many rows at a time, which bounds its memory.
COMMON_PAIR = 10  # A state and action logged this often stands on its own rows alone.
VARIANCE_ROWS = 4  # A state's variance is shrunk to the table's as by so many rows.

AMPLE_REWARDS = 12.0  # Rows that show a reward so many times tell their own variance.

OUTGROWN, STRONGER_RIDGES = 1.5, 5  # A Q so many times what the rewards allow has diverged.
KEPT_STARTS = 4096  # So many starts keep their replicates, which takes a megabyte.
REPLICATED_ROWS = 5000  # Of each pair of a table. More would tell its variance no better.
