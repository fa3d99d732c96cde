"""The error that bad data raises, and late imports of optional packages."""

import importlib
from types import ModuleType

from specope.support.advice import AdvisedError


class DataError(AdvisedError):
    """A log cannot be used as it is. The message says what is wrong and what to do."""


class MissingPackageError(DataError, ImportError):
    """A format needs an optional package that is not installed."""


class MissingFileError(DataError, FileNotFoundError):
    """There is nothing at the given path."""


_PACKAGES = {
    "charset_normalizer": ("charset-normalizer", "tables"),
    "google.protobuf": ("protobuf", "tfrecord"),
    "google_crc32c": ("google-crc32c", "tfrecord"),
    "h5py": ("h5py", "hdf5"),
    "pandas": ("pandas", "tables"),
    "PIL": ("pillow", "images"),
    "pyarrow": ("pyarrow", "tables"),
    "python_calamine": ("python-calamine", "tables"),
    "xopen": ("xopen", "tables"),
}


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional module; `purpose` opens the error, as in "Reading HDF5 files"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        known = (found for root, found in _PACKAGES.items() if f"{module}.".startswith(f"{root}."))
        package, extra = next(known, (module, "all"))
        raise MissingPackageError(
            f"{purpose} needs the package {package}: run `pip install {package}`, or install "
            f"specope[{extra}]."
        ) from error
