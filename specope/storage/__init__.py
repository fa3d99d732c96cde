"""Keeping results: one file each, which opens without the data and runs no code."""

from specope.storage.results import load_result, save_result

__all__ = ["load_result", "save_result"]
