import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from policies.bound import continuous, discrete

from specope.policies import PolicyError

# ruff: noqa: NPY002

OBS = np.random.default_rng(0).normal(size=(100, 3))
SIGN = (OBS[:, 0] > 0).astype(int)


def constant(row, dtype=None):
    return lambda o: np.array([row] * len(o), dtype)


@pytest.mark.parametrize(
    ("pi", "sampled"),
    [
        (lambda o: (o[:, 0] > 0).astype(np.uint8), True),
        (lambda o: o[:, 0] > 0, True),
        (lambda o: (o[:, 0] > 0).astype(float), True),
        (lambda o: (o[:, :1] > 0).astype(int), True),
        (lambda o: (o[:, :1] > 0).astype(float), True),
        (lambda o: [int(row[0] > 0) for row in o], True),
        (lambda o: torch.from_numpy(o[:, 0] > 0).long(), True),
        (lambda o: np.eye(2, dtype=int)[(o[:, 0] > 0).astype(int)], False),
        (lambda o: np.column_stack([o[:, 0] <= 0, o[:, 0] > 0]), False),
    ],
)
def test_every_spelling_of_a_choice_is_read_alike(pi, sampled):
    policy = discrete(pi)
    probs = policy.probabilities(OBS)
    np.testing.assert_array_equal(probs, np.eye(2)[SIGN])
    assert probs.dtype == np.float64
    assert policy.sampled is sampled


@pytest.mark.parametrize(
    ("pi", "message"),
    [
        (constant([0.2, 0.9]), "sums to 1.1.*softmax, epsilon_greedy"),
        (constant([0.5, 0.49]), "sums to 0.99"),
        (constant([-1.0, 2.0]), "negative.*softmax"),
        (constant([np.nan, 1.0]), "NaN"),
        (constant(0.3), "discrete.*column_stack"),
        (constant([0.3]), "discrete.*column_stack"),
        (constant([1.0]), "could mean action 1"),
        (constant(-1), "action -1"),
        (constant(10**12), "action 1000000000000"),
        (constant([[0.5, 0.5]]), r"shape \(100, 1, 2\)"),
        (constant("left"), "real numbers"),
        (constant(1j), "real numbers"),
        (lambda o: None, "None"),
        (lambda o: (np.zeros(len(o), int), None), "tuple"),
        (lambda o: {"action": np.zeros(len(o), int)}, "dict"),
        (lambda o: [[1.0]] + [[0.5, 0.5]] * (len(o) - 1), "same length"),
        (lambda o: np.full((2, len(o)), 0.5), "one row for each"),
        (lambda o: 1, "per_observation"),
        (lambda o: 1 if o[0] > 0 else 0, "per_observation"),
    ],
)
def test_unreadable_answers_name_the_policy_and_the_remedy(pi, message):
    with pytest.raises(PolicyError, match=f"^new.*{message}"):
        discrete(pi).probabilities(OBS)


@pytest.mark.parametrize("pi", ["agent.zip", None, 3, dict, object()])
def test_what_is_not_a_policy_is_refused_at_once(pi):
    with pytest.raises(ValueError, match=r"new is .* not a policy"):
        discrete(pi)


def test_an_error_names_the_row_across_chunks():
    with pytest.raises(PolicyError, match=r"row 17017, with observation 17017\."):
        continuous(lambda o: np.where(o == 17017, np.inf, 0)).actions(np.arange(20_000))


def test_too_few_columns_are_not_matched_to_the_logged_labels():
    with pytest.raises(PolicyError, match="every action from 0 to 2"):
        discrete(constant([0.0, 1.0]), k=3).probabilities(OBS)


def test_a_single_action():
    for pi in (constant([1.0]), constant(0), constant([0])):
        np.testing.assert_array_equal(discrete(pi, k=1).probabilities(OBS), np.ones((100, 1)))
    with pytest.raises(PolicyError, match="could mean"):
        discrete(constant([1]), k=1).probabilities(OBS)


def test_actions_beyond_the_log_widen_the_answer_for_good():
    policy = discrete(lambda o: np.where(o == 19_999, 4, 1))
    probs = policy.probabilities(np.arange(20_000))
    np.testing.assert_array_equal(probs.sum(axis=0), [0, 19_999, 0, 0, 1])
    assert policy.probabilities(np.arange(3)).shape == (3, 5)
    assert policy.probabilities(np.arange(0)).shape == (0, 5)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(
    st.integers(2, 60),
    st.sampled_from([torch.float16, torch.bfloat16, torch.float32]),
    st.randoms(),
)
def test_rounding_is_accepted_and_removed(k, dtype, source):
    weights = np.random.default_rng(source.getrandbits(32)).normal(size=(3, k))

    def pi(o):
        return torch.from_numpy(o @ weights).softmax(-1).to(dtype)

    probs = discrete(pi, k).probabilities(OBS)
    np.testing.assert_allclose(probs.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(probs, torch.from_numpy(OBS @ weights).softmax(-1), atol=0.005)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_one_observation_functions_are_caught_when_lengths_agree(n):
    with pytest.raises(PolicyError, match="per_observation"):
        discrete(lambda o: np.eye(n)[0], k=n).probabilities(OBS[:n])
    with pytest.raises(PolicyError, match="per_observation"):
        continuous(lambda o: 2 * o[0]).actions(np.ones((n, n)))


@pytest.mark.parametrize(
    "pi", [lambda o: o / np.linalg.norm(o), lambda o: o - o.mean(axis=0), lambda o: o - o[0]]
)
def test_a_policy_that_mixes_rows_is_refused(pi):
    with pytest.raises(PolicyError, match="others in the batch"):
        continuous(pi, m=3).actions(OBS)


def test_random_policies_are_not_taken_to_mix_rows():
    own = np.random.default_rng(0)
    for seed in range(30):
        for pi in (
            lambda o: own.integers(2, size=len(o)),
            lambda o: np.full(len(o), np.random.rand() < 0.5),
        ):
            assert discrete(pi, seed=seed).probabilities(OBS).sum() == len(OBS)


def test_continuous_shapes():
    np.testing.assert_array_equal(continuous(lambda o: o[:, 0]).actions(OBS), OBS[:, :1])
    assert continuous(constant([[1, 2], [3, 4]]), m=4).actions(OBS)[0].tolist() == [1, 2, 3, 4]
    with pytest.raises(PolicyError, match=r"shape \(100, 2\)"):
        continuous(lambda o: o[:, 0], m=2).actions(OBS)
    with pytest.raises(PolicyError, match="Discrete"):
        continuous(constant([0.5, 0.5])).actions(OBS)


def test_the_policy_gets_the_logged_structure_and_cannot_damage_it():
    log = {"pos": OBS.astype(np.float32), "parts": (SIGN.astype(np.int8), OBS.copy())}

    def vandal(o):
        assert (o["pos"].dtype, o["parts"][0].dtype) == (np.float32, np.int8)
        assert type(o["parts"]) is tuple
        action = o["parts"][0].copy()
        o["parts"][0][:] = o["pos"][:] = 7
        del o["parts"]
        return action

    np.testing.assert_array_equal(discrete(vandal).probabilities(log)[:, 1], SIGN)
    np.testing.assert_array_equal(log["pos"], OBS.astype(np.float32))
    np.testing.assert_array_equal(log["parts"][0], SIGN)


def test_large_rows_come_in_small_chunks_even_into_a_reused_buffer():
    sizes, buffer = [], np.zeros(600)

    def pi(o):
        sizes.append(o.nbytes)
        buffer[: len(o)] = o[:, 0, 0]
        return buffer[: len(o)]

    ids = np.arange(600, dtype=np.float32)
    images = np.broadcast_to(ids[:, None, None], (600, 84, 84))
    np.testing.assert_array_equal(continuous(pi).actions(images)[:, 0], ids)
    assert max(sizes) < images.nbytes / 3


def global_draws():
    return [random.random(), np.random.normal(), torch.rand(()).item()]


def test_draws_follow_the_seed_and_leave_the_global_generators_alone():
    def run(seed, outer_seed):
        def reseed():
            random.seed(outer_seed)
            np.random.seed(outer_seed)
            torch.manual_seed(outer_seed)

        reseed()
        expected = [global_draws() for _ in range(3)]
        reseed()
        policy = continuous(lambda o: [global_draws() for _ in o], m=3, seed=seed)
        seen, actions = [global_draws()], []
        for _ in range(2):
            actions.append(policy.actions(OBS[:5]))
            with pytest.raises(PolicyError):
                continuous(lambda o: global_draws()[3]).actions(OBS)
            seen.append(global_draws())
        assert seen == expected
        return np.array(actions)

    first = run(0, 1)
    np.testing.assert_array_equal(first, run(0, 2))
    assert (first != run(1, 1)).all()
    assert (first[0] != first[1]).all()


def test_threads_do_not_share_a_stream():
    def slow(o):
        time.sleep(0.002)
        return np.random.rand(len(o))

    def run(seed):
        return continuous(slow, seed=seed).actions(OBS)

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(run, range(3))), list(map(run, range(3))))


def test_no_agent_library_is_imported():
    code = (
        "import sys, numpy, specope.policies as p;"
        "p.bind(p.greedy(numpy.eye(2)), discrete=True, n_actions=2, action_dim=None, seed=0);"
        "print(sorted({'stable_baselines3', 'd3rlpy', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
