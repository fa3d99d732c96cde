"""The constants of the logger's value."""

LEAST_EPISODES = 10  # Fewer returns tell too little of their own noise, so transitions stand in.
ROWS, ROWS_OF_FEW_STATES = 40_000, 2_000_000  # The solve holds the features of so many in memory.
MOST_STATES, COMMON_SHARE = 1000, 0.9  # Indicators serve if so many states hold so many rows.
MOST_FEATURES, ROWS_A_FEATURE = 300, 30
RIDGE, RIDGE_OF_FEW_STATES = 0.01, 1e-6  # In rows. On its own log, a policy needs next to none.
WORTH_NOTING = 0.01  # The share of the value that rests on what was not logged.
NOVEL = 0.04  # The share that may rest on states unlike any from which a step was logged.
PROBES = 2000  # The cut-off episodes on which that share is measured.
