"""Find the object that `module:name` or `file.py:name` stands for."""

import difflib
import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

_FORM = "Write it as module:name or file.py:name, for example my_agent:policy."


def find_policy(spec: str) -> Any:
    if isinstance(found := _find(spec, "policy"), type):
        raise ValueError(f"{spec} is a class. Name an instance, or make one with '{spec}()'.")
    return found


def find_method(spec: str) -> Any:
    """A built-in method's name as it is, or else the user's estimator or its class."""
    return _find(spec, "method") if ":" in spec else spec


def _find(spec: str, kind: str) -> Any:
    """Import the user's module and take an attribute of it; `name()` calls that first."""
    source, _, attribute = spec.rpartition(":")
    path = attribute.removesuffix("()")
    if not source or not all(part.isidentifier() for part in path.split(".")):
        raise ValueError(f"The {kind} {spec!r} does not name a Python object. {_FORM}")
    found: Any = _import(source)
    for part in path.split("."):
        try:
            found = getattr(found, part)
        except AttributeError:
            public = [name for name in dir(found) if not name.startswith("_")]
            close = difflib.get_close_matches(part, public, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has: {', '.join(public[:20])}."
            raise ValueError(f"{source} has no {path!r}. {hint}") from None
    if path != attribute:
        with _users_code(f"Calling {spec}"):
            return found()
    return found


def source_file(spec: str) -> Path:
    """The file that holds the object, if it is one here."""
    source = spec.rpartition(":")[0]
    is_file = source.endswith(".py") or "/" in source or "\\" in source
    return Path(source).expanduser() if is_file else Path(f"{source}.py")


@contextmanager
def _users_code(doing: str) -> Iterator[None]:
    try:
        yield
    except SystemExit as error:
        raise ValueError(
            f"{doing} failed with SystemExit: it ended the program. Put code that runs it as a "
            'script under `if __name__ == "__main__":`.'
        ) from error
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise ValueError(f"{doing} failed with {cause}.") from error


@contextmanager
def _searching(folder: Path) -> Iterator[None]:
    """Look in a folder first, and afterwards last, where it cannot hide an installed package."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


def _import(source: str) -> ModuleType:
    file = source_file(f"{source}:")
    with _searching(Path.cwd()):
        if file.is_file():
            return _import_file(file.resolve(), source)
        if not all(part.isidentifier() for part in source.split(".")) or source.endswith(".py"):
            raise ValueError(f"There is no file {source}. {_FORM}")
        try:
            with _users_code(f"Importing {source}"):
                return importlib.import_module(source)
        except ValueError as error:
            cause = error.__cause__
            if isinstance(cause, ModuleNotFoundError) and f"{source}.".startswith(f"{cause.name}."):
                raise ValueError(
                    f"There is no module {source!r} in the current folder or among the installed "
                    f"packages. {_FORM}"
                ) from None
            raise


def _import_file(file: Path, source: str) -> ModuleType:
    # Under its own name where that is free, so that its neighbours import this same module.
    names = (file.stem, f"{file.stem}_{hashlib.sha256(bytes(file)).hexdigest()[:8]}")
    for name in names:
        if (known := sys.modules.get(name)) is None:
            break
        if Path(getattr(known, "__file__", None) or "").resolve() == file:
            return known
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise ValueError(f"{source} is not a Python file. {_FORM}")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        with _searching(file.parent), _users_code(f"Importing {source}"):
            spec.loader.exec_module(module)
    except BaseException:
        sys.modules.pop(name, None)
        raise
    return module
