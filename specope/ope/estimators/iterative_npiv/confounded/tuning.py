"""The constants of the solve with proxies or instruments."""

EFFORT = 0.5  # Of the loop's usual rows and steps. Noise limits this solve more than features do.
FULL_ROWS = 10_000  # Fewer get fewer steps, lest the features of Z learn their noise.
LOOP_ROOM, FINAL_ROOM = 24, 48  # The features of each kind, which the blocks share out.
LEAST_WIDTH = 6  # But no block gets fewer.
WHITENING_ROWS = 2048
POLICY_FEATURES, WITH_POLICY = 3, 3  # So many of the policy's answers multiply so many features.
RANDOM_GAIN = 3.0  # Small weights would leave untrained features all but linear.
FAINTEST, ROUNDING = 1e-4, 1e-8  # Variances too small to be scaled up, and too small to be kept.

FOLDS = 5
FREE = 1e-6  # The ridge of what is not to be shrunk. It only keeps the solves regular.
SMOOTHNESS = 0.5  # A component's prior variance is its share of the variance to this power.
REMAINDER = 0.1  # Of that prior, for what a policy that reads the proxies adds to the bridge.
# Ridges at a prior variance of 1. That of a confounded feature is over the root of the number of
# rows, since its problem is ill-posed. The others are over the number itself.
X_RIDGE, CONTROL_RIDGE, Z_RIDGE = 1.2, 10.0, 200.0

# What the instruments leave open may be as large as the residuals. But a bridge's residuals are
# mostly the readings' noise, so only this share of their variance counts.
BRIDGE_PRIOR = 0.1
LEAST_KEPT = 0.25  # A coefficient that was shrunk further than this is mostly noise.
MISFIT = 0.75  # A hidden trait with no reading biases the value by about all that its misfit can.
WEAK = 30.0  # A held-out first-stage F below this leaves the value all but unknown.
DOUBTFUL = 3.0  # A misfit of so many standard errors is a doubt.
CARRIED = 0.01  # And so is a reading that is carried forward in this share of the steps.
FEW_EPISODES = 8
