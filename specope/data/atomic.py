"""Write files so that a failure or a crash leaves what was there before."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from specope.data.errors import DataError

__all__ = ["atomic_directory", "atomic_write"]

_IN_USE = (
    "The file cannot be replaced. Windows forbids that while it is open, and a large log keeps "
    "the file that it was loaded from open. Save under another name"
)


def _prepare(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The real target, and an unused name beside it that has the same suffix."""
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    return target, target.with_name(f".{secrets.token_hex(6)}-{target.name[-100:]}")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Say in one sentence that the disk refused, whichever library met the refusal."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise
        reason = f"{os.strerror(error.errno)}, so it was not written and nothing was replaced"
        raise OSError(error.errno, reason, os.fspath(path)) from error


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` only if the block succeeds."""
    target, temporary = _prepare(path)
    if target.exists() and not target.is_file():
        kind = "a directory" if target.is_dir() else "not a regular file"
        raise DataError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
    try:
        with _naming(path):
            yield temporary
            _flush(temporary)
        if target.exists():
            shutil.copymode(target, temporary)
        try:
            temporary.replace(target)
        except PermissionError as error:
            raise PermissionError(error.errno, _IN_USE, os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_directory(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty directory to fill. It replaces `path`, contents and all, on success."""
    target, temporary = _prepare(path)
    if target.exists() and not target.is_dir():
        raise DataError(f"Cannot write {path}: it is a file. Give the name of a directory.")
    previous = temporary.with_name(f"{temporary.name}.previous")
    try:
        with _naming(path):
            temporary.mkdir()
            yield temporary
            for file in filter(Path.is_file, temporary.rglob("*")):
                _flush(file)
        try:
            if target.exists():
                target.rename(previous)
            temporary.rename(target)
        except BaseException:
            if previous.exists() and not target.exists():
                previous.rename(target)
            raise
        shutil.rmtree(previous, ignore_errors=True)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
