"""The value of whatever made the log: what its episodes earned, and would have gone on to."""

from specope.ope.logged.estimate import NAME, estimate_logged, is_cut_off_note
