"""The DATA argument, and the flags that say how to read it."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from specope.cli import terminal
from specope.cli.values import parse_pairs, parse_value

if TYPE_CHECKING:
    from specope.data import Dataset

Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        show_default=False,
        help="The log: a file such as CSV, Excel, JSON Lines, Parquet, HDF5 or npz; a folder; a "
        "pattern in quotes, such as 'day_*.csv'; or a local Minari id.",
    ),
]
Progress = Annotated[
    bool | None,
    typer.Option(
        "--progress/--no-progress",
        show_default=False,
        help="Show progress on standard error. By default bars are drawn on a terminal only.",
    ),
]

_COLUMNS = "observations next_observations actions rewards terminated truncated episode_id step"
_COLUMN_OPTIONS = (*_COLUMNS.split(), "stream", "is_first", "propensities")


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def _switch(flags: str, text: str) -> Any:
    return typer.Option(flags, help=text, show_default=False)


def options(
    *,
    episodes_end: Annotated[
        str | None,
        _flag(
            "KIND", "What a lone done flag, or an unflagged ending, is: terminated or truncated."
        ),
    ] = None,
    time_limit: Annotated[
        int | None, _flag("N", "The time limit of a log that does not mark its time-outs.")
    ] = None,
    mask: Annotated[
        str | None, _flag("COLUMN", "True on real steps and false on padding; or an .npy file.")
    ] = None,
    lengths: Annotated[
        str | None, _flag("N", "Episodes' lengths: one for all, a list, a column or an .npy file.")
    ] = None,
    n_envs: Annotated[
        int | None, _flag("N", "How many environments take turns, row by row.")
    ] = None,
    reward_shift: Annotated[
        int | None, _flag("N", "How many rows after its action a reward is logged.")
    ] = None,
    add_step: Annotated[
        bool | None, _switch("--add-step", "Add the step's number to the state.")
    ] = None,
    history: Annotated[
        str | None, _flag("N", "Add the last N steps to the state, or with auto all that matters.")
    ] = None,
    propensities: Annotated[
        str | None, _flag("COLUMN", "The chance of each logged action; or an .npy file.")
    ] = None,
    instruments: Annotated[
        str | None, _flag("COLUMNS", "What moved the action and nothing else; or an .npy file.")
    ] = None,
    outcomes: Annotated[
        str | None, _flag("COLUMNS", "Further columns to value, as in cost,complaints.")
    ] = None,
    action_features: Annotated[
        str | None,
        _flag("FILE", "Numbers for each action: .npy, or .csv or .parquet with its label first."),
    ] = None,
    split: Annotated[str | None, _flag("NAME", "RLDS, robomimic: the split to read.")] = None,
    alignment: Annotated[
        str | None, _flag("ORDER", "RLDS: the order within a step: SAR, ARS or RSA.")
    ] = None,
    use_last_step: Annotated[
        bool | None,
        typer.Option("--use-last-step", help="RLDS: a terminal last step holds a real action."),
    ] = None,
    observation_shape: Annotated[
        str | None, _flag("SHAPE", "RL Unplugged: an observation's shape, as in 10,5.")
    ] = None,
    initial_observations: Annotated[
        str | None, _flag("FILE", "The start states: an .npy or .csv file, or a list as in [0,3].")
    ] = None,
    action_space: Annotated[
        str | None,
        _flag("N", "The actions are numbered 0 to N-1. For several columns, as in 3,2,2."),
    ] = None,
    discrete: Annotated[
        bool | None,
        typer.Option("--discrete/--continuous", show_default=False, help="The kind of action."),
    ] = None,
    observations: Annotated[
        str | None, _flag("COLUMNS", "The observation, as in x,y or 'sensor_*'.")
    ] = None,
    next_observations: Annotated[str | None, _flag("COLUMNS", "The next observation.")] = None,
    actions: Annotated[str | None, _flag("COLUMNS", "The action.")] = None,
    rewards: Annotated[str | None, _flag("COLUMN", "The reward.")] = None,
    terminated: Annotated[str | None, _flag("COLUMN", "True on a step that ends the task.")] = None,
    truncated: Annotated[str | None, _flag("COLUMN", "True where only the record stops.")] = None,
    episode_id: Annotated[str | None, _flag("COLUMNS", "What identifies an episode.")] = None,
    step: Annotated[
        str | None, _flag("COLUMN", "Tables: the step or time; none keeps the rows' order.")
    ] = None,
    stream: Annotated[
        str | None, _flag("COLUMNS", "Tables: what identifies a series of episodes.")
    ] = None,
    is_first: Annotated[str | None, _flag("COLUMN", "Tables: true on a start state.")] = None,
    step_size: Annotated[
        str | None, _flag("SIZE", "Tables: what one step adds to the step column, or any.")
    ] = None,
    day_first: Annotated[
        bool | None,
        _switch("--day-first/--month-first", "Tables: how to read a date such as 03/02/2024."),
    ] = None,
    missing: Annotated[
        str | None, _flag("HOW", "Tables: carry fills a gap with the last known value.")
    ] = None,
    categories: Annotated[
        str | None, _flag("COLUMNS", "Tables: observations whose numbers or codes are labels.")
    ] = None,
    one_step: Annotated[
        bool | None, _switch("--one-step", "Tables: each row is a whole episode, as for a bandit.")
    ] = None,
    episodes_span_files: Annotated[
        bool | None,
        _switch(
            "--episodes-span-files/--separate-files",
            "Tables: whether an id means the same episode in every file.",
        ),
    ] = None,
    sheet: Annotated[str | None, _flag("NAME", "Workbooks: the sheet to read.")] = None,
    action_labels: Annotated[
        str | None, _flag("NAMES", "Tables: the names of actions 0, 1 ..., as in left,right.")
    ] = None,
    delimiter: Annotated[str | None, _flag("CHAR", "CSV: what separates cells, or tab.")] = None,
    decimal: Annotated[str | None, _flag("CHAR", "CSV: the decimal mark.")] = None,
    encoding: Annotated[str | None, _flag("NAME", "CSV: the encoding, such as cp1252.")] = None,
    option: Annotated[
        list[str] | None, _flag("KEY=VALUE", "Any other option of load_dataset. May be repeated.")
    ] = None,
) -> dict[str, Any]:
    """The options of `load_dataset` that the flags stand for."""
    given = {name: value for name, value in locals().items() if value is not None}
    given.pop("option", None)
    for name in _COLUMN_OPTIONS:
        if given.get(name) in ("none", "False"):
            given[name] = False
    if delimiter in ("tab", r"\t"):
        given["delimiter"] = "\t"
    for name, value in (("observations", observations), ("actions", actions)):
        if value is not None and "," in value:
            given[name] = [part.strip() for part in value.split(",") if part.strip()]
    if lengths is not None:
        is_list = re.fullmatch(r"[0-9]+(,[0-9]+)+", lengths)
        given["lengths"] = [*map(int, lengths.split(","))] if is_list else parse_value(lengths)
    may_be_files = {"mask": mask, "lengths": lengths, "propensities": propensities}
    for name, value in (may_be_files | {"instruments": instruments}).items():
        if value is not None and value.endswith(".npy"):
            given[name] = _read_array(Path(value).expanduser())
    if action_features is not None:
        given["action_features"] = _read_features(Path(action_features).expanduser())
    if history is not None:
        given["history"] = parse_value(history)
    if step_size is not None:
        given["step_size"] = parse_value(step_size)
    if observation_shape is not None:
        if not re.fullmatch(r"[(\[]?\d+([,x] ?\d+)*,?[)\]]?", observation_shape):
            raise ValueError(f"--observation-shape is {observation_shape!r}. Write it as in 10,5.")
        given["observation_shape"] = tuple(map(int, re.findall(r"\d+", observation_shape)))
    if initial_observations is not None:
        given["initial_observations"] = _read_states(initial_observations)
    if action_space is not None:
        given["action_space"] = _to_space(action_space)
    return given | parse_pairs(option, "--option")


def _to_space(text: str) -> Any:
    if not re.fullmatch(r"[1-9]\d{0,8}(, ?[1-9]\d{0,8})*", text):
        raise ValueError(
            f"--action-space is {text}, but must be at least 1, or such numbers with commas."
        )
    from gymnasium.spaces import Discrete, MultiDiscrete

    sizes = [int(size) for size in text.split(",")]
    return Discrete(sizes[0]) if len(sizes) == 1 else MultiDiscrete(sizes)


def _read_states(text: str) -> Any:
    if text.startswith("["):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise ValueError(f"--initial-observations is {text!r:.60}, not a JSON list.") from None
    if not text.lower().endswith(".csv"):
        return _read_array(Path(text).expanduser())
    from specope.data.errors import require

    frame = require("pandas", "Reading start states from CSV").read_csv(text)
    if any(re.fullmatch(r"[-+.0-9e]*[0-9]", name) for name in frame.columns):
        raise ValueError(f"{text} needs a first line with the names of the columns.")
    return frame


def _read_features(path: Path) -> Any:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet"):
        return _read_array(path)
    from specope.data.errors import require

    pandas = require("pandas", "Reading action features from a table")
    if suffix == ".csv":
        return pandas.read_csv(path, index_col=0, keep_default_na=False, na_values=[""])
    frame = pandas.read_parquet(path)
    has_labels = not isinstance(frame.index, pandas.RangeIndex) or frame.index.name is not None
    return frame if has_labels else frame.set_index(frame.columns[0])


def _read_array(path: Path) -> Any:
    import numpy as np

    with path.open("rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{path} is not an array of numbers in .npy form. Write it with numpy.save."
            ) from error


def load(data: str, loading: dict[str, Any], progress: bool | None) -> "Dataset":
    """Read the log that the user named."""
    with terminal.working("Reading the log", progress):
        from specope.data import load_dataset

        return load_dataset(data, **loading)
