"""How long tables take to load, in one file and in many, and how soon a limit refuses one.

Run `python -m benchmarks.tables` on Linux. It rewrites benchmarks/results/tables.md.
"""

import argparse
import gzip
import io
import os
import platform
import re
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from specope.data import DataError, load_dataset

RESULTS = Path(__file__).parent / "results" / "tables.md"
EPISODE, WIDTH, REPEATS, ROUNDS = 130, 8, 3, 11


def make_table(start: int, stop: int) -> pd.DataFrame:
    """Some rows of a log whose episodes do not end where its parts do."""
    rng, row = np.random.default_rng(start), np.arange(start, stop)
    states = rng.standard_normal((WIDTH, len(row)), np.float32)
    columns = {"episode_id": row // EPISODE, "step": row % EPISODE}
    columns |= {f"obs_{i}": state for i, state in enumerate(states)}
    columns |= {"action": rng.integers(3, size=len(row)), "reward": rng.normal(size=len(row))}
    return pd.DataFrame(columns | {"terminated": row % EPISODE == EPISODE - 1})


def write_parts(folder: Path, rows: int, parts: int) -> Path:
    folder = folder / f"{rows}-in-{parts}"
    folder.mkdir()
    for part in range(parts):
        table = make_table(part * rows // parts, (part + 1) * rows // parts)
        table.to_parquet(folder / f"part-{part}.parquet", index=False)
    return folder


def cpu_time(path: Path, repeats: int = REPEATS) -> float:
    """The least processor time of some loads, with that of any process that they start."""
    times = []
    for _ in range(repeats):
        before = sum(os.times()[:4])
        load_dataset(path)
        times.append(sum(os.times()[:4]) - before)
    return min(times)


def first_load(path: Path) -> tuple[float, float]:
    """The processor time of a load that finds no memory to reuse, and its part in user mode."""
    load_dataset(make_table(0, 1000))
    before, user = time.process_time(), os.times().user
    load_dataset(path)
    return time.process_time() - before, os.times().user - user


def pandas_time(path: Path) -> float:
    pd.read_parquet(io.BytesIO(make_table(0, 1000).to_parquet()))
    before = time.process_time()
    pd.read_parquet(path)
    return time.process_time() - before


def peak_megabytes(path: Path) -> float:
    """How far loading raises the memory that no file backs. Mapped files can be paged out."""

    def used() -> int:
        return int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    load_dataset(make_table(0, 1000))
    samples, loader = [used()], threading.Thread(target=load_dataset, args=(path,))
    loader.start()
    while loader.is_alive():
        samples.append(used())
        time.sleep(0.005)
    return (max(samples) - samples[0]) / 1000


def time_to_refuse(path: Path) -> float:
    import resource

    load_dataset(make_table(0, 1000))
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
    before = time.process_time()
    try:
        load_dataset(path)
    except DataError as error:
        if "past the limit" in str(error):
            return time.process_time() - before
    raise RuntimeError(f"No limit refused {path}.")


def afresh(measure: Callable[[Path], Any], path: Path) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, path).result()


def measure_parts(folder: Path, rows: int) -> list[str]:
    """The sizes take turns, so that a slow spell of the machine falls on all."""
    sizes = [(rows // 10, 10), (rows, 1), (rows, 100), (10 * rows, 100), (10 * rows, 1000)]
    paths = [write_parts(folder, *size) for size in sizes]
    os.sync()
    rounds = [
        [(*afresh(first_load, path), afresh(pandas_time, path)) for path in paths]
        for _ in range(ROUNDS)
    ]
    lines = [
        "| Rows | Parquet files | Seconds | User seconds | Repeated | pandas | Peak MB |",
        "|" + " ---: |" * 7,
    ]
    for (size, parts), path, medians in zip(sizes, paths, np.median(rounds, 0), strict=True):
        times = " | ".join(f"{time:.2f}" for time in np.insert(medians, 2, cpu_time(path)))
        lines.append(f"| {size:,} | {parts:,} | {times} | {afresh(peak_megabytes, path):.0f} |")
    return lines


def measure_formats(folder: Path, rows: int) -> list[str]:
    writers: dict[str, Any] = {
        "csv": lambda table, path: table.to_csv(path, index=False),
        "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
        "xlsx": lambda table, path: table.to_excel(path, index=False),
    }
    lines = [
        f"| Format | Seconds for {rows // 10:,} rows | For {rows:,} |",
        "| --- | ---: | ---: |",
    ]
    for suffix, write in writers.items():
        times = []
        for size in (rows // 10, rows):
            write(make_table(0, size), path := folder / f"{size}.{suffix}")
            times.append(f"{cpu_time(path, 1 + (size < rows)):.2f}")
        lines.append(f"| {suffix} | {' | '.join(times)} |")
    return lines


def measure_refusal(folder: Path) -> str:
    block = gzip.compress(b"0,1,0.5\n" * (1 << 21))
    (path := folder / "large.csv.gz").write_bytes(gzip.compress(b"s,a,r\n") + block * 320)
    return (
        f"A `.csv.gz` file of {path.stat().st_size / 1e6:.0f} MB that unpacks to 5 GiB is refused "
        f"in {afresh(time_to_refuse, path):.2f} s, under a memory cap of 2 GiB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--output", type=Path, default=RESULTS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        parts = measure_parts(Path(name), options.rows)
        formats = measure_formats(Path(name), options.rows // 20)
        refusal = measure_refusal(Path(name))
    lines = [
        "# Loading tables",
        "",
        f"From `python -m benchmarks.tables` on {os.cpu_count()} {platform.machine()} cores. Times "
        f"are processor time. A row has {WIDTH} float32 observations, and episodes of {EPISODE} "
        "steps run on from file to file.",
        "",
        f"Seconds are the median of {ROUNDS} loads, each in a new process. What is not user time "
        "is the system's, for files and new pages, and that varies severalfold on a virtual "
        f"machine. Repeated is the best of {REPEATS} loads in one process, where a small log "
        "reuses its pages. pandas only reads the same files into a frame, in a new process. The "
        "peak is the rise in the process's memory, without files that are mapped from disk. Past "
        "about a million rows, arrays go to temporary files.",
        *("", *parts, "", "Other formats:"),
        *("", *formats, "", refusal),
    ]
    options.output.write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
