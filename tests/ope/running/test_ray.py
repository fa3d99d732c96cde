"""One real cluster, which specope starts on 127.0.0.1."""

import os
import time
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
import torch
import toys

from specope import compare_policies, evaluate_policy
from specope.parallel import Workers

pytestmark = pytest.mark.slow

ray = pytest.importorskip("ray")
ON_RAY = {"backend": "ray", "n_jobs": 2}


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        home = Path.home()
        assert Workers(backend="ray").count >= 1
        assert Path.home() == home
        yield
        ray.shutdown()


def test_the_cluster_is_private():
    from ray._common.usage import usage_lib

    from specope.parallel import ray_cluster

    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]

    def seen(_):
        switch = os.environ["RAY_USAGE_STATS_ENABLED"]
        return ray.get_runtime_context().get_task_id() is None, switch, torch.get_num_threads()

    assert set(Workers(**ON_RAY).map(seen, range(2))) == {(False, "0", 1)}
    assert set(Workers(**ON_RAY).map(lambda _: Path.home(), range(2))) == {Path.home()}

    # What Ray's own processes do on starting, with the look-up replaced so that none is made.
    asked, task = [], ray.remote(lambda: os.environ[ray_cluster._HOME])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(usage_lib, "get_cloud_from_metadata_requests", lambda: asked.append(1) or "")
        home = Path(ray.get(task.remote()))
        usage_lib.get_cluster_config_to_report(str(home / "ray_bootstrap_config.yaml"))
        assert not asked
        usage_lib.get_cluster_config_to_report(str(home / "absent.yaml"))
        assert asked


@pytest.mark.parametrize("others", [2, 4], ids=["apart", "with shared features"])
def test_fits_survive_a_worker_that_dies_midway(
    drift, policies, quick, here, assert_same, tmp_path, others
):
    caller, deaths = os.getpid(), tmp_path / "deaths"

    def fatal(states):
        if os.getpid() != caller and not deaths.exists():
            deaths.touch()
            os._exit(1)
        return np.full((len(states), 1), 0.3)

    every = {"fatal": fatal} | dict(zip("abcd"[:others], cycle(policies.values())))
    compare = partial(compare_policies, drift, every, 0.9, **quick)
    table = compare(**ON_RAY)
    assert deaths.exists()
    assert (here.fits, here.simulators) == (0, 1)
    assert_same(table.results, compare().results)


def test_shards_run_as_tasks(drift, quick, small_shards, assert_same, monkeypatch):
    from specope.parallel.ray_cluster import TaskBackend

    tasks, submit = [], TaskBackend.submit
    monkeypatch.setattr(TaskBackend, "submit", lambda *a, **k: tasks.append(1) or submit(*a, **k))
    evaluate = partial(evaluate_policy, drift, toys.constant(0.1), 0.9, simulator=False, **quick)
    assert_same({"pi": evaluate(**ON_RAY)}, {"pi": evaluate()})
    assert len(tasks) == 2 * 5


def test_another_cluster_gets_arrays_through_its_store(monkeypatch):
    monkeypatch.setattr("specope.parallel.ray_cluster._private_node", None)
    workers, array = Workers(**ON_RAY), np.arange(300_000.0)
    with workers.packer() as packer:
        jobs = [packer(partial(function, array)) for function in (np.max, np.size)]
        assert isinstance(jobs[0].places[0], ray.ObjectRef)
        assert jobs[0].places == jobs[1].places
        with workers.run(jobs) as ended:
            assert dict(ended) == {0: 299_999, 1: 300_000}


def test_a_task_on_another_cluster_finds_what_the_last_one_kept(monkeypatch):
    monkeypatch.setattr("specope.parallel.ray_cluster._private_node", None)
    workers, shared = Workers(**ON_RAY), {"rows": np.arange(300_000.0), "jobs": []}

    def job():
        shared["jobs"].append(os.getpid())
        return os.getpid(), len(shared["jobs"]), shared["rows"].max()

    with workers.packer() as packer:
        packer.share(shared)
        with workers.run([packer(job) for _ in range(8)]) as ended:
            processes, counts, maxima = zip(*dict(ended).values(), strict=True)
    assert set(maxima) == {299_999}
    assert counts.count(1) == len(set(processes)) < 8


def test_an_error_comes_back_as_it_was_and_cancels_the_rest(tmp_path):
    started = tmp_path / "started"

    def job(fails):
        # Either worker may be slow to start, so the error waits for the job that it must cancel.
        for _ in range(1200):
            if not fails:
                started.touch()
            elif started.exists():
                raise ValueError("`steps` is 0.")
            time.sleep(0.1)
        (tmp_path / "finished").touch()

    with pytest.raises(ValueError, match=r"^`steps` is 0\.$") as caught:
        list(Workers(**ON_RAY).map(job, [True, False]))
    assert caught.type is ValueError
    # This task needs every core, so it starts only when the other job has ended.
    ray.get(ray.remote(num_cpus=ray.cluster_resources()["CPU"])(lambda: None).remote())
    assert not (tmp_path / "finished").exists()
