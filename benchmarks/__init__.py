"""Measurements of accuracy and speed, run from the checkout with `python -m benchmarks`."""
