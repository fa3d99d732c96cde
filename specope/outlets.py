"""Where a result goes to be drawn or kept.

`presentation` and `storage` import the classes of results, so those cannot import them. They call
these outlets, into which the top-level package plugs the two.
"""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Presentation(Protocol):
    def plot(self, obj: object) -> "Figure": ...

    def write_report(
        self, obj: object, path: str | os.PathLike[str], *evidence: object, **words: Any
    ) -> None: ...

    def notebook_html(self, obj: object) -> str: ...


class Checkpoints(Protocol):
    def load(self, keys: Sequence[str], encoder: Any) -> list[Any]: ...

    def keep(self, key: str, result: Any) -> None: ...


class Storage(Protocol):
    def save_result(self, obj: object, path: str | os.PathLike[str]) -> None: ...

    def save_prepared(self, prepared: Any, path: str | os.PathLike[str]) -> None: ...


# Functions, so that neither package is imported before it is needed.
presentation: Callable[[], Presentation]
storage: Callable[[], Storage]
open_checkpoints: Callable[[Any], Checkpoints]
