"""Checks of a log: whether it was read right, and whether the methods' assumptions hold in it."""

from specope.checks.finding import Finding
from specope.checks.review import NAMES, Review, check_log, review_log

__all__ = ["NAMES", "Finding", "Review", "check_log", "review_log"]
