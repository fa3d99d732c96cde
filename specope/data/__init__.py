"""Logged transitions: the `Dataset`, and readers and writers for the formats they come in."""

from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.loading import as_dataset, load_dataset
from specope.data.writing import FORMATS, write_dataset

__all__ = ["FORMATS", "DataError", "Dataset", "as_dataset", "load_dataset", "write_dataset"]
