import mmap
import os
import subprocess
import sys
import tempfile
import threading
from functools import partial

import joblib
import numpy as np
import pytest
import torch
import toys

from specope import Dataset, compare_policies, evaluate_policy, prepare
from specope.ope import sweep
from specope.parallel import Packer, Workers, kept


def test_workers_give_the_serial_comparison(drift, policies, quick, here, assert_same, capfd):
    calls = {1: [], 2: []}
    serial = compare_policies(drift, policies, 0.9, callback=calls[1].append, **quick)
    here.fits = here.simulators = 0
    table = compare_policies(
        drift, policies, 0.9, n_jobs=2, progress=True, callback=calls[2].append, **quick
    )
    assert (here.fits, here.simulators) == (0, 1)
    assert_same(table.results, serial.results)
    gaps = [each.difference("module", "random").interval for each in (table, serial)]
    assert gaps[0] == pytest.approx(gaps[1])
    pairs = drift.observations[:5], drift.actions[:5]
    assert table.results["module"].q(*pairs) == pytest.approx(serial.results["module"].q(*pairs))
    assert len(calls[2]) == len(calls[1]) > 0
    assert "3 of 3 fits done" in capfd.readouterr().err


class Traveller:
    """Counts how often it is packed, and leaves a line in a file wherever it is unpacked."""

    def __init__(self, path):
        self.path, self.packed = path, 0

    def __reduce__(self):
        def arrive(path):
            with path.open("a") as file:
                print(os.getpid(), file=file)

        self.packed += 1
        return arrive, (self.path,)


def test_each_worker_gets_the_prepared_log_once(drift, quick, here, tmp_path, assert_same):
    prepared = prepare(drift, 0.9, n_jobs=2, **quick)
    parts = drift, prepared.preparation.log, prepared.preparation.learned.simulator
    for number, part in enumerate(parts):
        part.traveller = Traveller(tmp_path / str(number))
    policies = {str(i): toys.constant(i / 10) for i in range(5)}
    table = prepared.compare(policies)
    assert here.fits == 0
    for part in parts:
        arrivals = part.traveller.path.read_text().split()
        assert part.traveller.packed == 1
        assert 1 <= len(arrivals) == len(set(arrivals)) <= 2
    assert_same({"4": table.results["4"]}, {"4": prepared.evaluate(policies["4"])})


def test_a_worker_keeps_only_what_its_last_job_needed_and_not_for_ever(monkeypatch):
    with Packer() as packer:
        first, second = ["first"], ["second"]
        packer.share(first)
        packer.share(second)
        jobs = [packer((number, part)) for number, part in enumerate([first, first, second, first])]
        opened = []
        for job in jobs:
            with kept.keeping(job.tokens):
                opened.append(job.open()[1])
        assert opened == [first, first, second, first]
        assert [part is opened[0] for part in opened] == [True, True, False, False]
        monkeypatch.setattr(kept, "IDLE_SECONDS", 0)
        with kept.keeping(jobs[0].tokens):
            assert jobs[0].open()[1] is opened[3]
        kept._timers[0].join()
        assert not kept._kept


@pytest.mark.slow
def test_a_sweep_holds_each_comparison(drift, policies, quick, assert_same):
    del policies["closure"]
    entries = [{"delta": 2.0}, {"method": "lstd", "simulator": False}]
    found = sweep(drift, policies, 0.9, seeds=[4, 7], settings=entries, n_jobs=2, **quick)
    for seed, number in [(7, 0), (4, 1)]:
        expected = compare_policies(drift, policies, 0.9, seed=seed, **entries[number], **quick)
        assert_same(found.comparison(seed, number).results, expected.results)
    frame = found.to_frame()
    assert list(frame["value"]) == [result.value for result in found.results.values()]
    assert list(frame["seed"]) == [4, 7] * 4
    assert list(frame["method"][:4]) == ["augspeciv", "augspeciv", "lstd", "lstd"]
    assert "setting 0: {'delta': 2.0}" in str(found)
    with pytest.raises(ValueError, match="no seed 5"):
        found.comparison(5)


def test_shards_go_to_workers(drift, quick, small_shards, assert_same, monkeypatch):
    sent, run = [], Workers.run
    monkeypatch.setattr(Workers, "run", lambda self, jobs: sent.extend(jobs) or run(self, jobs))
    evaluate = partial(evaluate_policy, drift, toys.constant(0.1), 0.9, simulator=False, **quick)
    assert_same({"pi": evaluate(n_jobs=2)}, {"pi": evaluate()})
    assert len(sent) == 2 * 5


def test_map_keeps_order_and_few_items_in_hand():
    drawn = []
    items = (drawn.append(i) or i for i in range(15))
    for number, square in enumerate(Workers(2).map(lambda i: i * i, items)):
        assert square == number**2
        assert len(drawn) - number <= 4
    assert number == 14


def test_workers_share_the_cores(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    found = list(Workers(2).map(lambda _: (os.getpid(), torch.get_num_threads()), range(2)))
    assert all(pid != os.getpid() for pid, _ in found)
    assert all(threads <= max(joblib.cpu_count() // 2, 1) for _, threads in found)


VIEWS = [lambda a: a, lambda a: a[7:], lambda a: a[::-1, ::2], lambda a: np.asarray(a).T]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("kind", ["named", "no proc", "unnamed", "replaced", "edited", "memory"])
def test_large_arrays_arrive_whole_and_mapped_ones_uncopied(tmp_path, monkeypatch, kind, view):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    array, path = np.arange(400_000.0).reshape(-1, 4), tmp_path / "log.npy"
    np.save(path, array)
    if kind == "unnamed":
        with tempfile.TemporaryFile() as file:
            array.tofile(file)
            array = np.ndarray(array.shape, array.dtype, mmap.mmap(file.fileno(), 0))
    elif kind != "memory":
        array = np.load(path, mmap_mode="c" if kind == "edited" else "r")
    if kind == "edited":
        array[9] = -1
    elif kind == "replaced":
        np.save(tmp_path / "other.npy", -array)
        (tmp_path / "other.npy").replace(path)
    elif kind == "no proc":
        monkeypatch.setattr("specope.parallel.mapped._by_descriptor", lambda address: None)
    with Packer() as packer:
        sent = view(array)
        parcels = [packer({"rows": sent}) for _ in range(2)]
        copies = len(list(tmp_path.glob("specope-*/*")))
        assert np.array_equal(parcels[1].open()["rows"], sent)
        assert len(parcels[0].data) < 1000
    shared = {"named", "no proc"} | ({"unnamed", "replaced"} if sys.platform == "linux" else set())
    assert copies == (kind not in shared)
    assert not list(tmp_path.glob("specope-*"))


def test_workers_read_a_mapped_log(tmp_path, quick, assert_same):
    fields = toys.drift(episodes=110)
    np.save(tmp_path / "states.npy", np.tile(fields["observations"], 64))
    fields["observations"] = np.load(tmp_path / "states.npy", mmap_mode="r")
    fields["next_observations"] = np.tile(fields["next_observations"], 64)
    policies = {"a": toys.constant(0.1), "b": toys.constant(0.2)}
    compare = partial(compare_policies, Dataset(**fields), policies, 0.9, simulator=False, **quick)
    assert_same(compare(n_jobs=2).results, compare().results)


def test_every_policy_is_checked_first(drift, policies, here, tmp_path):
    lock = threading.Lock()
    faults = {
        "last.*NaN": toys.constant(np.nan),
        "last.*cannot be sent": lambda s: np.full((len(s), 1), 0.5 * lock.locked()),
    }
    for message, pi in faults.items():
        with pytest.raises(ValueError, match=f"(?i){message}"):
            sweep(drift, policies | {"last": pi}, 0.9, seeds=[0, 1], n_jobs=2, checkpoint=tmp_path)
    assert (here.simulators, list(tmp_path.iterdir())) == (0, [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_jobs": 0}, "`n_jobs` is 0"),
        ({"n_jobs": 1.5}, "`n_jobs` is 1.5"),
        ({"backend": "dask"}, "`backend` is 'dask'"),
        ({"seeds": 3}, "`seeds` is 3"),
        ({"seeds": [1, 1]}, "twice"),
        ({"settings": {"delta": 1}}, "must be a list"),
        ({"settings": [{}, 2]}, "Entry 1"),
        ({"settings": [{}, {"steps": 0}]}, "`steps` is 0"),
        ({"settings": [{}, {"table": True}]}, "needs discrete actions"),
        ({"checkpoint": True}, "path of a folder"),
        ({"checkpoint": __file__}, "no fit can be kept"),
    ],
)
def test_bad_arguments(drift, policies, here, arguments, message):
    with pytest.raises(ValueError, match=message):
        sweep(drift, policies, 0.9, **arguments)
    assert here.simulators == 0


def test_errors_come_back_as_they_were(drift, policies):
    messages = []
    for n_jobs in (1, 2):
        with pytest.raises(ValueError, match="`initial_q` returned") as caught:
            compare_policies(
                drift, policies, 0.9, n_jobs=n_jobs, simulator=False, initial_q=lambda s, a: [0, 0]
            )
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_dead_worker_is_an_error():
    with pytest.raises(RuntimeError, match="A worker died"):
        list(Workers(2).map(os._exit, [1, 1]))


def test_a_serial_run_imports_no_scheduler():
    program = (
        "import sys, specope\n"
        "log = specope.Dataset([0, 1] * 20, [0, 0, 1, 1] * 10, [0.0, 1.0] * 20)\n"
        "specope.compare_policies(log, {'a': [0, 0], 'b': [1, 1]}, 0.5, method='lstd')\n"
        "print({'joblib', 'ray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
