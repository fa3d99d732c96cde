"""Detect what kind of log a source is, and hand it to its reader."""

from collections.abc import Mapping
from typing import Any

from specope.data.dataset import Dataset
from specope.data.errors import DataError


def load_dataset(source: Any, **options: Any) -> Dataset:
    """Read a log."""
    if isinstance(source, Dataset):
        return source
    if isinstance(source, Mapping):
        return Dataset(**source, **options)
    raise DataError(f"Cannot read a log from a {type(source).__name__}.")


def as_dataset(source: Any) -> Dataset:
    """A `Dataset` from itself, a dict of its arguments, or whatever `load_dataset` takes."""
    return load_dataset(source)
