"""A prepared log as a record and arrays. docs/formats.md describes them."""

import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from specope.data import Dataset
from specope.ope import Backtest, PreparedLog, backtest
from specope.ope.estimators.registry import BUILT_IN, make_estimator
from specope.ope.representation import reducer_key
from specope.ope.running import Question
from specope.ope.running.adapter import staged
from specope.parallel import Workers
from specope.storage import prepared_file
from specope.storage.envelope import Arrays, blaming, nested, within
from specope.storage.learned import pack_learned, unpack_learned
from specope.storage.reducer import pack_reducer, unpack_reducer
from specope.storage.results import pack_backtest, unpack_backtest
from specope.storage.tuples import tuple_fields, with_fields
from specope.support.extended import view_of
from specope.version import __version__

_OF_THIS_RUN = ("callback", "device")  # They belong to the process, and are not saved.
_ASKED = ("horizon", "per", "average", "history", "level", "overrule")
_LATER = {"per": None, "average": False, "history": None}  # Older files lack these.
_INSTEAD = "Save the log with `Dataset.save`, and call `prepare` on it again."


def save_prepared(prepared: PreparedLog, path: str | os.PathLike[str]) -> None:
    """A failure leaves what was at `path` before."""
    question, settings = prepared.question, _settings(prepared)
    test, test_arrays = pack_backtest(prepared.backtest) if prepared.backtest else (None, {})
    contents = {
        "release": __version__,
        "log": question.origin.log,
        "tuple_fields": list(tuple_fields(question.dataset.observations)),
        "gamma": question.gamma,
        "horizon": question.horizon,
        "per": question.per,
        "average": question.average,
        "history": question.history,
        "level": question.level,
        "overrule": question.overruled,
        "method": prepared.estimator.name,
        "seed": prepared.seed,
        "settings": settings,
        "backtest": test,
    }
    learned = pack_learned(prepared.preparation.learned)
    arrays = nested("learned", learned) | nested("backtest", test_arrays)
    if (view := view_of(prepared.preparation.log.dataset)) is not None:
        contents["reducer"], weights = pack_reducer(view.reducer)
        arrays |= nested("reducer", weights)
    prepared_file.write(path, question.dataset, contents, arrays)


def load_prepared(
    path: str | os.PathLike[str],
    *,
    progress: bool | None = None,
    n_jobs: int | None = None,
    backend: str = "local",
    device: torch.device | str | None = None,
) -> PreparedLog:
    """Open what `PreparedLog.save` wrote, with no other file. No code in the file is run.

    What was learned from the log is not trained again, unless another release of specope wrote the
    file. Then its log is prepared anew, with a warning. A large log is memory-mapped. The other
    arguments are those of `prepare`.

    Raises:
        ValueError: The file is missing, damaged, of another kind or in a later format.
    """
    file, workers = Path(path).expanduser(), Workers(n_jobs, backend)
    with blaming(path):
        stored = _Stored.of(*prepared_file.read(file))
    question, seed, test = stored.question, stored.seed, stored.backtest
    settings = stored.settings | ({} if device is None else {"device": device})
    estimator = make_estimator(stored.method, settings)
    if is_stale := stored.release != __version__:
        warnings.warn(
            f"{path} was prepared by specope {stored.release}, and this is {__version__}, so its "
            "log is being prepared anew. Save it again to keep that work.",
            stacklevel=2,
        )
        if test is not None:
            run: dict[str, Any] = {"method": estimator, "seed": seed, "progress": progress}
            run |= {name: getattr(question, name) for name in _ASKED}
            test = backtest(question.dataset, question.gamma, **run)
    prepared = PreparedLog(
        question, estimator, seed, math.inf, progress=progress, workers=workers, backtest=test
    )
    if not is_stale:
        if stored.reducer is not None:
            with blaming(path):
                reducer = unpack_reducer(*stored.reducer, None)
            question.reducers[reducer_key(staged(estimator).settings)] = reducer
        prepared.preparation.learned = unpack_learned(stored.learned, prepared.preparation)
    return prepared.learn()


def _settings(prepared: PreparedLog) -> dict[str, Any]:
    """Those that differ from their defaults."""
    if type(prepared.estimator) not in BUILT_IN:
        raise ValueError(
            f"The estimator {prepared.estimator.name!r} is code of your own, which a file cannot "
            f"hold. {_INSTEAD}"
        )
    chosen, shown = prepared.preparation.given.chosen_settings, prepared.preparation.provenance
    settings = {name: value for name, value in shown.settings.items() if name not in _OF_THIS_RUN}
    for name, value in settings.items():
        if isinstance(value, str) and not isinstance(getattr(chosen, name), str):
            raise ValueError(f"`{name}` is {value}, whose code a file cannot hold. {_INSTEAD}")
    return settings


@dataclass(frozen=True, eq=False)
class _Stored:
    release: str
    question: Question
    method: str
    seed: int
    settings: dict[str, Any]
    backtest: Backtest | None
    learned: Arrays
    reducer: tuple[dict[str, Any], Arrays] | None

    @classmethod
    def of(cls, dataset: Dataset, contents: dict[str, Any], arrays: Arrays) -> "_Stored":
        def named(observations: Any) -> Any:
            return with_fields(observations, iter(contents["tuple_fields"]))

        for name in ("observations", "next_observations", "initial_observations"):
            setattr(dataset, name, named(getattr(dataset, name)))
        if (steps := dataset.unfollowed) is not None:
            dataset.unfollowed = steps._replace(observations=named(steps.observations))
        asked: dict[str, Any] = {name: (_LATER | contents)[name] for name in ("gamma", *_ASKED)}
        test = contents["backtest"]
        return cls(
            release=str(contents["release"]),
            question=Question(dataset, source=contents["log"], **asked),
            method=str(contents["method"]),
            seed=int(contents["seed"]),
            settings=dict(contents["settings"]),
            backtest=test and unpack_backtest(test, within("backtest", arrays)),
            learned=within("learned", arrays),
            reducer=contents.get("reducer") and (contents["reducer"], within("reducer", arrays)),
        )
