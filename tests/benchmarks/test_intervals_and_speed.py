"""The intervals and speed benchmarks count rightly, and their problems have the stated truths."""

import numpy as np
import pytest

from benchmarks import intervals, speed
from benchmarks.intervals import Answer
from specope import evaluate_policy


def test_a_row_counts_the_intervals_that_hold_the_mean_truth():
    answers = [
        Answer("Value", 0.5, 2, (0, 3.92)),
        Answer("Value", 1.5, 0, (-3.42, 0.5)),
        Answer("Value", 1, 0, (-1, 0.5), reliable=False),
        Answer("Value", 1, 0, (-4, 4), reliable=False),
    ]
    cells = " ".join(intervals.row("A", answers).values())
    assert cells == "A Value 4 1.000 0.500 50% 1.00 50% 25%"


@pytest.mark.slow
@pytest.mark.parametrize("name", intervals.PROBLEMS)
def test_each_problem_is_near_its_truth(name):
    wrong_by_design = ("unconfounded", "learned from", "Share")
    for answer in intervals.PROBLEMS[name].measure(0):
        if not any(words in answer.name for words in wrong_by_design):
            assert abs(answer.value - answer.truth) < np.ptp(answer.interval), answer


def test_the_generated_log_has_the_stated_value():
    options = {"method": "lstd", "simulator": False}
    result = evaluate_policy(speed.drift(10_000), speed.mostly_one, speed.GAMMA, **options)
    assert result.value == pytest.approx(speed.TRUE_VALUE, rel=0.03)


def test_the_page_names_the_parts_that_were_left_out(tmp_path):
    line = f"--parts loading --rows 500 --cells {tmp_path} --out {tmp_path / 'out.md'}"
    assert speed.main(line.split()) == 0
    text = (tmp_path / "out.md").read_text()
    assert "Not measured in this run: many policies, many rows, workers." in text
    assert text.count("| 500 |") == len(speed.FILES)
