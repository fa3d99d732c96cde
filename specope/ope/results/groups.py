"""A result, or a comparison, for each group of start states."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

from specope.ope.results.export import Exportable
from specope.support.text import aligned, printable, warning_lines


class _Member(Protocol):
    def to_dict(self) -> dict[str, Any]: ...

    def _rows(self) -> list[dict[str, Any]]: ...

    def _table(self) -> list[list[str]]: ...

    def _remarks(self) -> list[tuple[str, tuple[str, ...]]]: ...


T = TypeVar("T", bound=_Member)


class Groups(Exportable, Mapping[Hashable, T]):
    """Maps each label to what `by_group` was called on, for the starts with that label alone.

    Attributes:
        sizes: The number of start states with each label.
        column: The name of the column that gave the labels, if one did.
    """

    def __init__(
        self,
        members: Mapping[Hashable, T],
        sizes: Mapping[Hashable, int],
        column: str | None = None,
    ) -> None:
        self._members, self.sizes, self.column = dict(members), dict(sizes), column
        first = next(iter(members.values()))
        self._index = ("group", *getattr(first, "_index", ()))

    def __getitem__(self, label: Hashable) -> T:
        return self._members[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        return self.summary()

    def summary(self, known: tuple[str, ...] = ()) -> str:
        """A line for each value, then the doubts that are not `known` already."""
        table, doubts = list[list[str]](), []
        for label, member in self.items():
            header, *rows = member._table()
            table = table or [["group", "starts", *header]]
            lead = [printable(str(label)), f"{self.sizes[label]:,}"]
            table += [[*(("", "") if place else lead), *row] for place, row in enumerate(rows)]
            for name, sentences in member._remarks():
                new = [sentence for sentence in sentences if sentence not in known]
                doubts.append((f"{name} in {label}" if name else str(label), new))
        return "\n".join(aligned(table) + warning_lines(doubts))

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {"group": label, "starts": self.sizes[label], **row}
            for label, member in self.items()
            for row in member._rows()
        ]

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON. A label that is neither a number nor a text becomes a text."""
        groups = []
        for label, member in self.items():
            shown = label if isinstance(label, str | int | float) else str(label)
            groups.append({"group": shown, "starts": self.sizes[label], **member.to_dict()})
        return {"groups": groups}
