"""A folder that keeps finished results, each as a saved result under its key."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from specope.ope.results import PolicyValue
from specope.storage.results import load_result
from specope.support.advice import AdvisedError, Option

VERSION = 1


class CheckpointFolder:
    """Runs on different logs may share one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _path(self, key: str) -> Path:
        return self._folder / f"fit-v{VERSION}-{key[:40]}.specope"

    def load(self, keys: Sequence[str], encoder: Any) -> list[PolicyValue]:
        """The stored results, or none if any is missing, damaged or from a later release."""
        try:
            found = [load_result(self._path(key), encoder=encoder) for key in keys]
        except (ValueError, OSError):
            return []
        return found if all(isinstance(result, PolicyValue) for result in found) else []

    def keep(self, key: str, result: PolicyValue) -> None:
        """A full disk must not cost the run its results."""
        try:
            result.save(self._path(key))
        except (ValueError, OSError) as error:
            message = f"A finished fit could not be kept in {self._folder}: {error}"
            warnings.warn(message, stacklevel=2)


def open_checkpoints(folder: Any) -> CheckpointFolder:
    """Make the folder if need be, and check that it can be written."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise AdvisedError(
            f"`%s` is {folder!r}, but must be the path of a folder.", Option("checkpoint")
        )
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise AdvisedError(
            f"`%s` is {str(folder)!r}, where no fit can be kept ({error.strerror}). Name a folder "
            "that you can write to.",
            Option("checkpoint"),
        ) from error
    return CheckpointFolder(path)
