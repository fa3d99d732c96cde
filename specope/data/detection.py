"""Tell which format a path holds, and which files make one log."""

import glob
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from specope.data import objects
from specope.data.errors import DataError, MissingFileError
from specope.data.formats import (
    episodic,
    hdf5,
    imitation,
    lerobot,
    minari,
    native,
    rl_unplugged,
    rllib_files,
    tfds,
    tianshou,
    torchrl_storage,
)
from specope.data.formats.common import by_number
from specope.data.formats.paths import EXTRAS, field_of
from specope.data.record import TransitionRecord

_TEXT = (".csv", ".tsv", ".txt", ".tab")
_COLUMNAR = (".parquet", ".pq", ".parq", ".arrow", ".feather")
_JSON_LINES = (".jsonl", ".ndjson")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_TABLES = (*_TEXT, *_COLUMNAR, *_JSON_LINES, ".json", *_WORKBOOKS)
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_BINARY = (".npz", ".h5", ".hdf5", ".hdf", ".specope", ".safetensors")
_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")
_FORMATS = (
    "RLDS, RL Unplugged, Minari, d3rlpy, D4RL, RLlib, TorchRL, LeRobot, Tianshou, robomimic, "
    "imitation, npz, a table or a saved Dataset"
)
_HIDDEN = (".", "_", "~$")
_PICKLE = re.compile(rb"\x80([\x04\x05]\x95|[\x02\x03][c(\]}])")
_SEARCH_DEPTH = 4


def locate(source: str | os.PathLike[str]) -> Path:
    """The path itself, or else the directory of the local Minari dataset with that id."""
    if not os.fspath(source):
        raise MissingFileError("The path is empty. Give the path of a log.")
    path = Path(os.path.expanduser(source))
    if os.path.exists(path):
        return path
    found = minari.find_local(str(source)) if len(str(source)) < 255 else None
    if found is None:
        raise MissingFileError(
            f"{source!s:.300} does not exist, as a path or as the id of a local Minari dataset."
        )
    return found


def parts(source: Any) -> list[Any] | None:
    """The logs that a folder of like files, a pattern or a list stands for; None for one log."""
    if isinstance(source, list | tuple):
        if not source or not all(map(_is_log, source)):
            return None
        found = [part for item in source for part in parts(item) or [item]]
        paths = [os.path.realpath(part) for part in found if isinstance(part, str | os.PathLike)]
        for path, count in Counter(paths).most_common(1):
            if count > 1:
                raise DataError(f"{path} is listed twice. Its episodes would count twice.")
        return found
    if not isinstance(source, str | os.PathLike):
        return None
    name = os.path.expanduser(source)
    if os.path.isdir(name):
        files = _search(Path(name), _SEARCH_DEPTH)
        # The same log is often kept in two formats side by side.
        are_alike = len(set(map(_suffix, files))) == 1 and all(map(Path.is_file, files))
        are_alike = are_alike and len(set(filter(None, map(_fields_in, files)))) <= 1
        is_partition = len(files) == 1 and "=" in str(files[0].relative_to(name).parent)
        return files if are_alike and (len(files) > 1 or is_partition) else None
    if os.path.exists(name) or not glob.has_magic(name):
        return None
    # Brackets in a folder's name are more often meant as they are.
    matched = glob.glob(name, recursive=True) or glob.glob(name.replace("[", "[[]"), recursive=True)
    files = [Path(match) for match in matched if not Path(match).name.startswith(_HIDDEN)]
    if "**" in name:
        files = [file for file in files if file.is_file()]
    if not files:
        raise MissingFileError(f"No file matches {source!s:.300}. Check the pattern.")
    return parts(sorted(files, key=lambda file: [by_number(Path(part)) for part in file.parts]))


def _fields_in(path: Path) -> frozenset[str | None]:
    """The fields of a flat archive. Archives with other fields are versions of a log, not parts."""
    names: Iterable[str] = ()
    with suppress(Exception):  # Its reader says what is wrong with it.
        if _suffix(path) == ".npz":
            with zipfile.ZipFile(path) as members:
                names = [name.removesuffix(".npy") for name in members.namelist()]
        elif _suffix(path) in (".h5", ".hdf5", ".hdf"):
            with hdf5.open_archive(path) as archive:
                names = list(archive.root)
    is_export = EXTRAS in names  # These have a field only if the log needs it.
    return frozenset() if is_export else frozenset(map(field_of, names)) - {None}


def _is_log(item: Any) -> bool:
    return isinstance(item, str | os.PathLike | TransitionRecord) or objects.is_table(item)


def are_tables(logs: list[Any]) -> bool:
    """Whether all of some `parts` are tables, whose rows are joined before episodes are found."""

    seen: set[str] = set()  # One file stands for all that end like it, since a look is costly.

    def is_table(log: Any) -> bool:
        if not isinstance(log, str | os.PathLike):
            return objects.is_table(log)
        if (suffix := _suffix(Path(log))) in seen:
            return True
        try:
            path = locate(log)
            if path.is_file() and not path.stat().st_size:
                return suffix in _TABLES
            seen.update({suffix} & set(_TABLES))
            return path_kind(path)[0] == "table"
        except (DataError, OSError, zlib.error):
            return False  # Loading it alone says what is wrong.

    return all(map(is_table, logs))


def rllib_paths(logs: list[Any]) -> list[Path] | None:
    """Some `parts` as paths, if all are RLlib's files, whose episodes run from one to the next."""
    paths = [Path(log).expanduser() for log in logs if isinstance(log, str | os.PathLike)]
    filled = []
    for path in paths:
        if not os.access(path, os.R_OK) or not path.is_file():
            return None
        if path.stat().st_size:  # A worker that was stopped early leaves an empty file.
            if not rllib_files.is_file(path):
                return None
            filled.append(path)
    return filled if filled and len(paths) == len(logs) else None


def path_kind(path: Path) -> tuple[str, Path]:
    """The format at a path, and the file or directory to give its reader."""
    if path.is_dir():
        found = _search(path, _SEARCH_DEPTH)
        if len(found) > 1:
            names = [str(log.relative_to(path)) for log in found[:10]]
            raise DataError(
                f"The directory holds several logs; give the path of one of {names}, or a pattern "
                'such as "*.csv" for those that are parts of one.'
            )
        if not found:
            raise DataError(f"The directory holds no log in a known format ({_FORMATS}).")
        return _directory_kind(found[0]) or path_kind(found[0])
    if not path.is_file():
        raise DataError("It is not a regular file; save the log to one first.")
    belongs = path.name in (tfds.INFO, tfds.FEATURES, "metadata.json", "main_data.hdf5")
    is_shard = ".tfrecord" in path.name or path.suffix == ".arrow"
    if belongs or (is_shard and (path.parent / tfds.INFO).exists()):
        owner = _directory_kind(path.parent)
        if owner:
            return owner
    return _file_kind(path), path


def _directory_kind(path: Path) -> tuple[str, Path] | None:
    if not path.is_dir():
        return None
    if imitation.is_saved(path):
        return "imitation", path
    if (path / tfds.INFO).exists() or (path / tfds.FEATURES).exists():
        return "RLDS", path
    if lerobot.is_folder(path):
        return "LeRobot", path
    if torchrl_storage.is_folder(path):
        return "TorchRL", path
    if data := minari.data_directory(path):
        return "Minari", data
    shards = (file.name for file in path.iterdir() if file.is_file())
    return ("RL Unplugged", path) if any(map(rl_unplugged.SHARD.fullmatch, shards)) else None


def _search(path: Path, depth: int) -> list[Path]:
    """The logs in and below a directory. A .json file beside others is taken for their metadata."""
    found = _walk(path, depth)
    return [log for log in found if _suffix(log) != ".json"] or found


def _walk(path: Path, depth: int) -> list[Path]:
    if _directory_kind(path):
        return [path]
    found: list[Path] = []
    for entry in sorted(path.iterdir(), key=by_number):
        if entry.name.startswith(_HIDDEN):
            continue
        if entry.is_dir():
            found += _walk(entry, depth - 1) if depth else []
        elif _suffix(entry) in {*_TABLES, *_BINARY} - {".txt", ".tab"}:
            found.append(entry)
    return found


def _suffix(path: Path) -> str:
    """The suffix before any that names a compression."""
    return (path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path).suffix.lower()


def _file_kind(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4104)
    suffix = _suffix(path)
    if not head:
        raise DataError("The file is empty; copy or save it again.")
    if head.startswith(native.MAGIC, 8):
        return "saved Dataset"
    if b'"format":"specope.prepare"' in head[:64]:
        raise DataError("It is a prepared log; open it with `load_prepared`.")
    if any(head.startswith(hdf5.MAGIC, at) for at in (0, 512, 1024, 2048, 4096)):
        with hdf5.open_archive(path) as archive:
            return _hdf5_kind(archive)
    if head.startswith(b"PK") and head[2:3] < b" " and suffix not in (*_TABLES, *_PICKLES):
        return "npz"
    if rllib_files.is_file(path):
        return "RLlib"
    if head.startswith(b"PAR1") and imitation.is_saved(path):
        return "imitation"
    if head.startswith((b"PAR1", b"ARROW1")) or suffix in _TABLES:
        return "table"
    if suffix in _PICKLES or (_PICKLE.match(head) and not rl_unplugged.SHARD.fullmatch(path.name)):
        raise DataError(
            "It is a pickle, which can run code; if you trust it, load it yourself and pass the "
            "object."
        )
    if head.startswith(b"\x93NUMPY"):
        raise DataError("It holds one array; save all the log's arrays with `numpy.savez`.")
    if suffix in _BINARY:
        raise DataError(f"It is cut off or damaged, or is not a {suffix} log; copy it again.")
    if head.startswith(b"\x1f\x8b"):
        head = zlib.decompressobj(wbits=31).decompress(head, 4096)
    # A record opens with a small 64-bit length, whose high bytes are zero.
    is_record = head[4:8] == bytes(4) and head[:4] != bytes(4)
    if is_record or rl_unplugged.SHARD.fullmatch(path.name):
        return "RL Unplugged"
    if b"\0" not in head or b"\0\0" not in head[:64] or head.startswith((b"BZh", b"\xfd7zXZ")):
        return "table"
    raise DataError(f"It is damaged, or not in a known format ({_FORMATS}).")


def _hdf5_kind(archive: hdf5.Archive) -> str:
    if tianshou.STEPS in archive.root:
        return "Tianshou"
    if (groups := episodic.find_groups(archive)) is None:
        return "d3rlpy" if "num_episodes" in archive.root else "D4RL"
    parent, names = groups
    if names[0] == "episode_0" and "total_steps" in parent[names[0]].attrs:
        raise DataError("It is part of a Minari dataset; give that dataset's directory.")
    return "HDF5 episodes"
