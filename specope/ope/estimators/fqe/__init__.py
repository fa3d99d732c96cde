"""Fitted Q-evaluation. Start at `estimator`."""
