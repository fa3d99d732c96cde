"""How long a million rows take to load from each format, beside the format's own library.

Run `python benchmarks/loading.py`. It rewrites benchmarks/results/loading.md.
"""

import argparse
import json
import os
import platform
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import safetensors.numpy

from specope.data import Dataset, load_dataset, write_dataset

RESULTS = Path(__file__).parent / "results" / "loading.md"
EPISODE, WIDTH, REPEATS = 200, 8, 3


def make_log(rows: int, width: int = WIDTH) -> dict[str, Any]:
    """Episodes of equal length, of which every other one terminates."""
    rng = np.random.default_rng(0)
    states = rng.standard_normal((rows // EPISODE, EPISODE + 1, width), np.float32)
    row = np.arange(rows // EPISODE * EPISODE)
    return {
        "observations": states[:, :-1].reshape(-1, width),
        "actions": rng.integers(3, size=len(row)),
        "rewards": rng.normal(size=len(row)),
        "next_observations": states[:, 1:].reshape(-1, width),
        "terminated": row % (2 * EPISODE) == EPISODE - 1,
        "truncated": row % (2 * EPISODE) == 2 * EPISODE - 1,
    }


def read_npz(path: Path) -> object:
    with np.load(path) as file:
        return dict(file)


def read_hdf5(path: Path) -> object:
    with h5py.File(path) as file:
        return {name: array[()] for name, array in file.items()}


def episodes(dataset: Dataset) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each episode's number and Minari's columns, with filler in the last row."""
    for number in range(dataset.n_episodes):
        rows = slice(number * EPISODE, (number + 1) * EPISODE)
        columns = {"actions": dataset.actions, "rewards": dataset.rewards}
        columns |= {"terminations": dataset.terminated, "truncations": dataset.truncated}
        states = np.concatenate([dataset.observations[rows], dataset.next_observations[rows][-1:]])
        padded = {name: np.pad(column[rows], (0, 1)) for name, column in columns.items()}
        yield number, padded | {"observations": states}


def write_minari(dataset: Dataset, path: Path, storage: str) -> None:
    """Minari's layout, with only the metadata that reading needs."""
    space = {"type": "Box", "dtype": "float32", "shape": [WIDTH]}
    metadata = {"total_episodes": dataset.n_episodes, "data_format": storage}
    metadata["observation_space"] = json.dumps(space)
    metadata["action_space"] = json.dumps({"type": "Discrete", "n": dataset.n_actions})
    (path / "data").mkdir(parents=True)
    (path / "data/metadata.json").write_text(json.dumps(metadata))
    if storage == "hdf5":
        with h5py.File(path / "data/main_data.hdf5", "w") as file:
            for number, columns in episodes(dataset):
                for name, column in columns.items():
                    file[f"episode_{number}/{name}"] = column[: EPISODE + (column.ndim > 1)]
        return
    for number, columns in episodes(dataset):
        flat = columns["observations"].ravel()
        columns["observations"] = pyarrow.FixedSizeListArray.from_arrays(flat, WIDTH)
        part = path / f"data/{number}/part-0.arrow"
        part.parent.mkdir()
        pyarrow.feather.write_feather(pyarrow.table(columns), part, compression="uncompressed")


def read_minari_hdf5(path: Path) -> object:
    with h5py.File(path / "data/main_data.hdf5") as file:
        return [[array[()] for array in episode.values()] for episode in file.values()]


def read_minari_arrow(path: Path) -> object:
    return [pyarrow.feather.read_table(part) for part in path.glob("data/*/*.arrow")]


FORMATS: dict[str, tuple[str, str, Callable[[Path], object] | None]] = {
    "saved Dataset": ("log.specope", "safetensors", safetensors.numpy.load_file),
    "npz": ("log.npz", "NumPy", read_npz),
    "D4RL HDF5": ("log.hdf5", "h5py", read_hdf5),
    "Parquet": ("log.parquet", "pyarrow", pyarrow.parquet.read_table),
    "CSV": ("log.csv", "pyarrow", pyarrow.csv.read_csv),
    "Minari HDF5": ("minari-hdf5", "h5py", read_minari_hdf5),
    "Minari Arrow": ("minari-arrow", "pyarrow", read_minari_arrow),
    "RLDS": ("rlds", "", None),
}


def best_time(call: Callable[[], object]) -> float:
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(path: Path) -> float:
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file()) / 1e6


def time_formats(rows: int, directory: Path) -> list[str]:
    log = make_log(rows)
    dataset = Dataset(**log)
    lines = [
        "| Source | MB | `load_dataset`, s | Raw read by | Raw read, s | Ratio |",
        "| --- | ---: | ---: | --- | ---: | ---: |",
        f"| arrays in memory | | {best_time(partial(load_dataset, log)):.2f} | | | |",
    ]
    for label, (name, library, read) in FORMATS.items():
        path = directory / name
        if name.startswith("minari-"):
            write_minari(dataset, path, name.removeprefix("minari-"))
        else:
            write_dataset(dataset, path)
        np.testing.assert_array_equal(load_dataset(path).observations, dataset.observations)
        ours = best_time(partial(load_dataset, path))
        raw = best_time(partial(read, path)) if read else None
        beside = f"{library} | {raw:.2f} | {ours / raw:.1f}" if raw else "| |"
        lines.append(f"| {label} | {megabytes(path):.0f} | {ours:.2f} | {beside} |")
    return lines


def measure_conversion(rows: int, directory: Path) -> list[str]:
    """Peak memory in converting a wide log. Mapped files are not counted: they can be paged out."""
    dataset = Dataset(**make_log(rows, 16 * WIDTH))
    lines = ["| Source | MB of arrays | Peak MB allocated |", "| --- | ---: | ---: |"]
    for label in ("npz", "D4RL HDF5", "RLDS"):
        path, saved = directory / FORMATS[label][0], directory / "wide.specope"
        write_dataset(dataset, path)
        tracemalloc.start()
        write_dataset(path, saved)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        lines.append(f"| {label} | {megabytes(saved):.0f} | {peak / 1e6:.0f} |")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--output", type=Path, default=RESULTS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        times = time_formats(options.rows, Path(directory))
        memory = measure_conversion(options.rows, Path(directory))
    lines = [
        "# Loading",
        "",
        f"From `python benchmarks/loading.py` on {os.cpu_count()} {platform.machine()} cores, with "
        f"{pyarrow.cpu_count()} pyarrow thread(s).",
        "",
        f"{options.rows:,} transitions with {WIDTH} float32 values an observation, in episodes of "
        f"{EPISODE}. Times are the best of {REPEATS}, with the file in the page cache. The raw "
        "read only fetches the arrays; `load_dataset` also checks them and finds the episodes.",
        "",
        *times,
        "",
        f"Converting the same rows, with {16 * WIDTH} values an observation, to a saved `Dataset`. "
        "The peak is what Python and NumPy allocate (`tracemalloc`), without mapped files.",
        "",
        *memory,
    ]
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
