from types import SimpleNamespace

import toys

from benchmarks import workers
from specope import Dataset


def test_the_report_holds_the_ratio_of_its_own_times(tmp_path, monkeypatch):
    clock, calls, sweep = [0.0], [], workers.sweep

    def timed_sweep(*arguments, seeds, n_jobs):
        calls.append((len(seeds), n_jobs))
        clock[0] += 12 * len(seeds) / n_jobs + 6 * (n_jobs > 1)
        return sweep(*arguments, seeds=seeds[:1], method="lstd")

    task = SimpleNamespace(dataset=Dataset(**toys.switch(20)), policy=toys.coin(0.5))
    monkeypatch.setattr(workers.datasets, "load", lambda name, size: task)
    monkeypatch.setattr(workers, "sweep", timed_sweep)
    monkeypatch.setattr(workers, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    workers.main(["--out", str(tmp_path / "workers.md")])
    assert calls == [(1, 1), (4, 1), (4, 2), (12, 1), (12, 2)]
    assert (tmp_path / "workers.md").read_text().splitlines()[-2:] == [
        "| 4 | 48.0 | 30.0 | 1.60 | 0 |",
        "| 12 | 144.0 | 78.0 | 1.85 | 0 |",
    ]
