"""Right logs that look like damaged ones. No check may change their value on a guess."""

import numpy as np
import pytest

from specope import Dataset, check_log, evaluate_policy, load_dataset
from specope.checks import review_log
from tests.checks import problems as p
from tests.checks import worlds as w


def always_1(observations):
    return np.ones(len(observations), int)


def value_of(log, gamma, **options):
    return evaluate_policy(log, always_1, gamma, method="lstd", **options)


@pytest.fixture(params=[(), ("next_observations",)], ids=["with-next", "without-next"])
def lacks(request):
    return request.param


def courses(outcome, steps=10):
    rng = np.random.default_rng(0)

    def step(s, earlier, t):
        a, is_last = p.coin(rng, s), np.full(len(s), t == steps - 1)
        x = 0.5 * s[:, 0] + a + 0.5 * p.noise(rng, s)
        return a, is_last * outcome(x, a) - 0.1 * a, x[:, None], is_last

    return w.roll_out(p.normal(rng, 1), step, rng, 500, steps)


@pytest.mark.parametrize(
    ("outcome", "truth"),
    [(lambda x, a: 10 + x, 11), (lambda x, a: 2 * a - 1, 0)],
    ids=["a bonus", "nothing on average"],
)
def test_an_outcome_at_the_last_visit(outcome, truth, lacks):
    result = value_of(w.without(courses(outcome), *lacks), 1, horizon=10)
    assert result.value == pytest.approx(truth, abs=0.15)
    assert [(f.name, f.serious) for f in result.findings] == [("hidden_deadline", False)]


def test_an_outcome_at_the_last_visit_with_no_horizon():
    log = courses(lambda x, a: 10 + x)
    (finding,) = check_log(log, 1)
    assert finding.serious
    assert "`add_step=True`" in finding.message
    assert value_of(load_dataset(log, add_step=True), 1).value == pytest.approx(11, abs=0.15)


@pytest.mark.parametrize("cost", [10, 0])
def test_records_that_stop_at_a_breakdown(cost):
    rng = np.random.default_rng(0)

    def step(s, earlier, t):
        a = p.coin(rng, s)
        broke = rng.random(len(s)) < 0.1 - 0.05 * a
        return a, 1 - 0.2 * a - cost * broke, (s + 1) * ~broke[:, None], broke

    log = w.roll_out(w.zeros, step, rng, 1500, 300)
    log |= {"truncated": w.ends(log), "terminated": np.zeros_like(w.ends(log))}
    log = Dataset(**log)
    kept, (finding,) = review_log(log, 0.9)
    assert kept is log
    assert (finding.name, finding.serious) == ("early_resets", True)
    assert all(words in finding.message for words in ("resets itself", "breakdown", "overrule"))
    result = value_of(log, 0.9, overrule="early_resets")
    assert result.value == pytest.approx(8 - 0.5 * cost, abs=0.4)
