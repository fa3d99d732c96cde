import numpy as np
import pytest

from specope.npiv import DeltaPath
from specope.npiv.selection import select_by_alignment, select_by_balance, select_by_stage2


def path(**columns):
    size = len(next(iter(columns.values())))
    return DeltaPath(deltas=np.arange(size), **{k: np.array(v) for k, v in columns.items()})


@pytest.mark.parametrize(
    ("alignment", "expected"),
    [
        ([1, 1.04, 1.02], 0),
        ([1, 1.04, 1.08, 1.1], 2),  # against the last accepted value, not the last seen
        ([0.01, 0.01, 0.01, 0.5, 0.51], 3),  # across a plateau
        ([0, 0, 0], 0),
        ([np.nan, 1, np.inf], 1),
    ],
)
def test_five_percent_rule(alignment, expected):
    assert select_by_alignment(path(alignment=alignment)) == expected


def test_balance_stops_before_the_spectral_loss_suffers():
    explained = [0.1, 0.1, 0.3, 0.5]
    assert select_by_balance(path(explained=explained, spectral_loss=[-4, -4, -3.5, -2])) == 2
    assert select_by_balance(path(explained=explained, spectral_loss=[-4, -4, -4, -4])) == 3


def test_stage2_moves_only_for_a_gain_beyond_the_noise():
    loss = [1.0, 0.9, 0.7, 0.6]
    assert select_by_stage2(path(stage2_loss=loss)) == 3
    assert select_by_stage2(path(stage2_loss=[1.0, 0.5, 0.04, 0.0])) == 2
    assert select_by_stage2(path(stage2_loss=loss, stage2_stderr=[0, 0.1, 0.1, 0.3])) == 2
    assert select_by_stage2(path(stage2_loss=loss, stage2_stderr=[0, 1, 1, 1])) == 0


@pytest.mark.parametrize("select", [select_by_alignment, select_by_balance, select_by_stage2])
def test_rejected_fits_are_passed_over(select):
    rising, falling = [1, 2, 3], [-1, -2, -3]
    record = dict(alignment=rising, explained=rising, spectral_loss=falling, stage2_loss=falling)  # noqa: C408
    assert select(path(**record, plausible=[True, True, False])) == 1
    assert select(path(**record, plausible=[False] * 3)) == 0
    with pytest.raises(ValueError, match="The path needs"):
        select(path(plausible=[True]))
