"""Objects on their way to a worker. The pickles here pass between processes and are never kept."""

import io
import pickle
import secrets
import sys
import tempfile
import types
from collections.abc import Callable, Container
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from specope.parallel import kept
from specope.parallel.mapped import Mapped, locate, spill

_LARGE_BYTES = 1 << 20


@dataclass(frozen=True)
class Parcel:
    """A pickle, the places of what it leaves out, and the folders in which to find its modules."""

    data: bytes
    places: tuple[Any, ...]
    folders: tuple[str, ...]

    @property
    def tokens(self) -> list[str]:
        """Those of the shared objects that it needs."""
        return [place.token for place in self.places if isinstance(place, _Shared)]

    def open(self) -> Any:
        sys.path.extend(folder for folder in self.folders if folder not in sys.path)
        parts = [_fetch(place) for place in self.places]

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: Any) -> Any:
                return parts[number]

        return Unpickler(io.BytesIO(self.data)).load()


@dataclass(frozen=True)
class _Shared:
    """The object at `position` in a parcel whose pickle lies at `data`. A process opens it once."""

    token: str
    data: Any
    places: tuple[Any, ...]
    position: int

    def get(self) -> Any:
        def opened() -> Any:
            return Parcel(_fetch(self.data).tobytes(), self.places, ()).open()

        return kept.once(self.token, opened)[self.position]


def _fetch(place: Any) -> Any:
    if isinstance(place, Mapped | _Shared):
        return place.get()
    import ray

    return ray.get(place)


class Packer(ExitStack):
    """Makes parcels that share their large arrays. They can be opened until its block ends.

    A mapped array stays in its file, and another is written once to a temporary one.

    Args:
        put: Stores an array for workers on other machines, in place of both.
    """

    def __init__(self, put: Callable[[Any], Any] | None = None) -> None:
        super().__init__()
        self._put = put
        self._folder: Path | None = None
        # Each array or shared object is held on to, so that no other takes its id.
        self._known: dict[int, tuple[Any, Any]] = {}
        self.callback(self._known.clear)

    def __call__(self, obj: Any) -> Parcel:
        return pack(obj, self._place, self._known)

    def share(self, *objects: Any) -> None:
        """Pack these once, as they now stand. Later parcels point to them, and workers keep them.

        Jobs must not change them in a way that matters to another.
        """
        if id(objects[0]) in self._known:
            return
        parcel, token = self(objects), secrets.token_hex()
        data = self._place(np.frombuffer(parcel.data, np.uint8))
        for position, obj in enumerate(objects):
            self._known[id(obj)] = obj, _Shared(token, data, parcel.places, position)

    def _place(self, array: Any) -> Any:
        if id(array) not in self._known:
            place = self._put(np.asarray(array)) if self._put else locate(array)
            self._known[id(array)] = array, self._spill(array) if place is None else place
        return self._known[id(array)][1]

    def _spill(self, array: Any) -> Mapped:
        if self._folder is None:
            folder = tempfile.TemporaryDirectory(prefix="specope-", ignore_cleanup_errors=True)
            self._folder = Path(self.enter_context(folder))
        return spill(array, self._folder / str(len(self._known)))


def pack(
    obj: Any, place: Callable[[Any], Any] | None = None, placed: Container[int] = ()
) -> Parcel:
    """Lambdas and closures travel as code, as does a module that a worker could not import.

    Args:
        place: Says where a large array is to be found, or an object whose id is in `placed`.
    """
    import cloudpickle

    places: list[Any] = []
    numbers: dict[int, int] = {}
    seen = set(cloudpickle.list_registry_pickle_by_value())

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            is_plain = type(part) in (np.ndarray, np.memmap) and part.dtype.kind in "biufc"
            is_large = is_plain and part.nbytes >= _LARGE_BYTES
            if place is None or not (is_large or id(part) in placed):
                return None
            if id(part) not in numbers:
                numbers[id(part)] = len(places)
                places.append(place(part))
            return numbers[id(part)]

        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, types.ModuleType):
                consider(part.__name__)
            elif isinstance(part, type | types.FunctionType):
                consider(part.__module__)
            return super().reducer_override(part)

    def consider(name: str) -> None:
        if name not in seen and name in sys.modules and _is_hidden(name):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        seen.add(name)

    with io.BytesIO() as file, ExitStack() as registered:
        Pickler(file).dump(obj)
        folders = tuple(str(Path(folder).absolute()) for folder in sys.path)
        return Parcel(file.getvalue(), tuple(places), folders)


def _is_hidden(name: str) -> bool:
    """Whether a module was loaded from a file that its name does not lead to."""
    file, top = getattr(sys.modules[name], "__file__", None) or "", name.partition(".")[0]
    if name == "__main__" or top in sys.stdlib_module_names or not file.endswith(".py"):
        return False
    spec = next(filter(None, (finder.find_spec(top, None) for finder in sys.meta_path)), None)
    if spec is None or top != name or not spec.has_location:
        return spec is None
    return Path(str(spec.origin)).resolve() != Path(file).resolve()
