"""Keeping results and prepared logs: one file each, which opens alone and runs no code."""

from specope.storage.prepared import load_prepared, save_prepared
from specope.storage.results import load_result, save_result

__all__ = ["load_prepared", "load_result", "save_prepared", "save_result"]
