"""What `--by` does."""

from pathlib import Path
from typing import Any

from specope.cli.values import parse_value


def labels_for(by: str, bins: int | None, dataset: Any) -> str | list[Any]:
    """What `by_group` takes, checked before the long work. A column wins over a file."""
    from specope.data.chunking import n_rows
    from specope.ope.results import start_columns
    from specope.ope.results.labels import members_by_label

    columns, n = start_columns(dataset), n_rows(dataset.initial_observations)
    labels: str | list[Any] = by
    if by not in columns and Path(by).expanduser().is_file():
        lines = _read_labels(by, n)
        labels = lines if bins is None else [parse_value(line) for line in lines]
    members_by_label(labels, columns, n, bins)
    return labels


def _read_labels(by: str, n: int) -> list[str]:
    path = Path(by).expanduser()
    try:
        lines = [line.strip() for line in path.read_text("utf-8-sig").rstrip().splitlines()]
    except UnicodeDecodeError:
        raise ValueError(f"{by} is not text in UTF-8. Give --by a label on each line.") from None
    if len(lines) != n or not all(lines):
        raise ValueError(
            f"{by} has {sum(map(bool, lines)):,} labels on {len(lines):,} lines, but the log has "
            f"{n:,} start states. Give a line for each, with no header."
        )
    return lines


def summary(groups: Any, whole: Any) -> str:
    """The groups, without the doubts that the `whole` has shown already."""
    known = tuple(sentence for _, doubts in whole._remarks() for sentence in doubts)
    return str(groups.summary(known))
