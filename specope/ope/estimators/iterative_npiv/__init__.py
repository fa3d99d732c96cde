"""The fitted-Q loop around AugSpecIV. Start at `evaluator`, which calls the other modules."""
