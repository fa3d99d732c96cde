import threading

import numpy as np
import pytest
import torch
import toys
from threadpoolctl import threadpool_info, threadpool_limits

from specope import Dataset, evaluate_policy
from specope.parallel import one_thread, threaded


def counts():
    blas = {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}
    return torch.get_num_threads(), max(blas, default=1)


@pytest.fixture
def three_threads():
    with one_thread():
        pass  # Loads SciPy, whose threads are to be counted too.
    before = torch.get_num_threads()
    with threadpool_limits(3, user_api="blas"):
        torch.set_num_threads(3)
        yield counts()
        torch.set_num_threads(before)


def test_the_number_of_threads_changes_no_digit(three_threads, quick, here, small_shards):
    """Workers have fewer threads than the caller, and training would amplify any rounding."""
    log, seen = Dataset(**toys.drift(episodes=30)), []
    settings = quick | {"hidden": (64, 64), "callback": lambda _: seen.append(counts())}
    several = evaluate_policy(log, toys.constant(0.1), 0.9, **settings)
    assert (set(seen), counts()) == ({(1, 1)}, three_threads)
    torch.set_num_threads(1)
    assert evaluate_policy(log, toys.constant(0.1), 0.9, **settings) == several


def test_large_networks_keep_their_threads(three_threads, drift, quick):
    seen, settings = [], quick | {"hidden": (400, 400), "simulator": False}
    evaluate_policy(
        drift, toys.constant(0.1), 0.9, callback=lambda _: seen.append(counts()), **settings
    )
    assert set(seen) == {three_threads}


def test_the_counts_come_back_after_an_error_and_after_calls_that_overlap(three_threads):
    with pytest.raises(KeyError), one_thread():
        raise KeyError
    assert counts() == three_threads
    entered, left, seen = threading.Event(), threading.Event(), []

    def second():
        with one_thread() as threads:
            entered.set()
            left.wait(10)
            seen.append((threads, torch.get_num_threads()))

    other = threading.Thread(target=second)
    with one_thread():
        other.start()
        entered.wait(10)
    left.set()
    other.join()
    assert (seen, counts()) == ([(3, 1)], three_threads)


def test_threaded_keeps_order_and_few_items_in_hand():
    drawn = []
    items = (drawn.append(i) or i for i in range(15))
    with one_thread():
        found = threaded(lambda i: (np.square(i), threading.get_ident()), items, 2)
        for number, (square, thread) in enumerate(found):
            assert (square, thread == threading.get_ident()) == (number**2, False)
            assert len(drawn) - number <= 3
    assert number == 14
