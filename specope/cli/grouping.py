"""What `--by` does."""

from pathlib import Path
from typing import Any


def labels_for(by: str, dataset: Any) -> str | list[str]:
    """What `by_group` takes, checked before the long work. A column wins over a file."""
    from specope.data.chunking import n_rows
    from specope.ope.results.labels import find_column, start_columns

    columns, path = start_columns(dataset), Path(by).expanduser()
    if by in columns or not path.is_file():
        find_column(by, columns)
        return by
    try:
        lines = [line.strip() for line in path.read_text("utf-8-sig").rstrip().splitlines()]
    except UnicodeDecodeError:
        raise ValueError(f"{by} is not text in UTF-8. Give --by a label on each line.") from None
    if len(lines) != (n := n_rows(dataset.initial_observations)) or not all(lines):
        raise ValueError(
            f"{by} has {sum(map(bool, lines)):,} labels on {len(lines):,} lines, but the log has "
            f"{n:,} start states. Give a line for each, with no header."
        )
    return lines


def summary(groups: Any, whole: Any) -> str:
    """The groups, without the doubts that the `whole` has shown already."""
    known = tuple(sentence for _, doubts in whole._remarks() for sentence in doubts)
    return str(groups.summary(known))
