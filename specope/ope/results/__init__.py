"""What an evaluation, a comparison and a sweep return."""

from specope.ope.results.backtest import Backtest
from specope.ope.results.changes import ActionChanges, Segment
from specope.ope.results.columns import Column, start_columns
from specope.ope.results.comparison import Baseline, Comparison
from specope.ope.results.diagnostics import Diagnostics
from specope.ope.results.difference import Difference
from specope.ope.results.groups import Groups
from specope.ope.results.plan import Stage
from specope.ope.results.provenance import Provenance, fingerprint_of
from specope.ope.results.starts import StartValues
from specope.ope.results.sweep import Sweep
from specope.ope.results.value import PolicyValue, verdict
