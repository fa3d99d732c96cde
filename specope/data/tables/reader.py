"""From a sheet of cells to a `Dataset`."""

from dataclasses import replace
from typing import Any

import numpy as np

from specope.data import arrays, catalogue, durations, frames, rowwise
from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.names import join_columns
from specope.data.observations import share_dtypes
from specope.data.record import FURTHER_COLUMNS
from specope.data.spaces import form_of
from specope.data.tables import categories, dialects, endings, further, names, padding
from specope.data.tables.actions import Acted, read_actions
from specope.data.tables.cells import Cells
from specope.data.tables.delimited import NoRowsError
from specope.data.tables.groups import columns_of
from specope.data.tables.layout import take_layout
from specope.data.tables.observations import Observed, read_observations
from specope.data.tables.options import TableOptions
from specope.data.tables.ordering import Arrangement, ReusedIdError, arrange
from specope.data.tables.roles import Roles, find_roles
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import MISSING, among, is_text, trimmed
from specope.data.tree import Tree, tree_map
from specope.support.advice import Option


def to_dataset(sheet: Sheet, options: TableOptions) -> Dataset:
    """Give the columns their meanings, order the rows and pair each with its successor.

    This empties the sheet.
    """
    if not len(sheet):
        raise NoRowsError
    layout = take_layout(sheet, options)
    options = (dialects.interpret if layout is None else layout.complete)(sheet, options)
    options = _with_catalogue(further.name_columns(sheet, options))
    real = padding.take_mask(sheet, options)
    roles = find_roles(sheet, options, {} if layout is None else layout.groups)
    options = padding.unpad(sheet, roles, options, real)
    numeric = [*columns_of(roles.observations), *roles.actions.columns, roles.rewards]
    cells = Cells(sheet, numeric + ([] if roles.step is None else [roles.step]), options.decimal)

    rewards, lacks_reward = cells.scalars(roles.rewards)
    # A bare row holds only an observation.
    may_be_bare = rowwise.shelve((lacks_reward | (rewards == 0)) & (not options.one_step))
    for column in roles.actions.columns if lacks_reward.any() else ():
        if is_text(words := sheet.columns[column]):
            categories.blank(sheet, column, lacks_reward & among(trimmed(words), MISSING))
    acted = read_actions(cells, roles.actions, options, may_be_bare)
    bare = rowwise.shelve(
        acted.lacking | endings.final_observation_rows(cells, roles, options, rewards)
    )
    cells.require(roles.rewards, lacks_reward & ~bare)

    flags = endings.read_flags(cells, roles, options, bare)
    order = _arrange(cells, roles, options, flags.ended, bare)
    _check_bare_rows(cells, roles, order, bare, flags)
    terminated = endings.find_terminations(sheet, roles, options, flags, order, bare)
    observed = read_observations(cells, roles, options, order, terminated)
    observations = observed.current
    usable = order.linked if observed.following is None else ~order.arranged(observed.lacking)
    usable = rowwise.shelve((usable | terminated) & ~order.arranged(bare))
    if not usable.any():
        raise DataError(
            "No row has a known successor: each is the last of its episode, or comes before a gap "
            "in the steps, and none is terminated. If each row is a whole episode, pass `%s`. "
            "Otherwise add columns next_obs_0, next_obs_1 ...",
            Option("one_step", True),
        )
    at, lost = order.positions(usable), np.flatnonzero(~(usable | order.arranged(bare)))
    if layout is not None:
        at = at[np.argsort(order.rows[at])] if layout.interleaved else at
        lost = lost[np.argsort(order.rows[lost])]
    # A run is a stretch of an episode with no step missing.
    opens = rowwise.shelve(np.r_[True, ~(order.linked & usable)[:-1]])
    runs = rowwise.runs(opens)
    rows, starts = order.rows_at(at), np.flatnonzero(order.start)
    initial = options.initial_observations
    if frames.is_frame(initial) and observed.names is not None:
        columns = tuple(observed.names)
        initial = frames.to_array(initial, "initial_observations", columns, observed.categories)
    if initial is None and not len(starts):
        raise DataError("No row starts an episode. Mark those that do in a column 'is_first'.")
    if initial is None and not usable[starts].any():
        initial = _pick(observations, order.rows[starts])
    propensities = _read_propensities(cells, roles, options, rows, acted)
    more = further.read_columns(cells, roles.further, rows)
    keywords: dict[str, Any] = {
        **_pick(more, rows),
        "action_features": options.action_features,
        "observation_names": observed.names,
        "categories": observed.categories,
        "action_name": options.action_name or _action_name(sheet, roles, acted),
        "action_labels": acted.labels,
        "propensities": None if propensities is None else rowwise.take(propensities, rows),
        "steps": _pick(order.elapsed, at) if order.is_counted else None,
        "times": None if order.times is None else _pick(order.times, at),
    }
    if layout is not None:
        keywords = layout.keywords(keywords, rows, options)
    # The cells have all been read. Their room serves the next observations.
    sheet.columns.clear()
    steps = (observations, acted.values, rewards)
    if len(lost):
        left = None if propensities is None else propensities[order.rows[lost]]
        left = left if left is not None and (left > 0).all() else None
        alone, beside = _pick((steps, more), order.rows[lost])
        clock = {"steps": None, "times": None if order.times is None else order.times[lost]}
        if layout is not None:
            clock = layout.keywords(clock, order.rows[lost], options)
        others = *map(beside.get, FURTHER_COLUMNS), clock["times"]
        keywords["unfollowed"] = (*alone, runs[lost], left, *others)
    states, actions, step_rewards = _pick(steps, rows)
    dataset = Dataset(
        states,
        actions,
        step_rewards,
        _successors(observed, order, at),
        _pick(terminated, at),
        episode_id=_pick(runs, at),
        # Left out where it says nothing new, so that `Dataset` looks for shuffled rows.
        is_first=None
        if layout is None and (opens == order.start)[at].all()
        else _pick(order.start, at),
        initial_observations=initial,
        action_space=acted.space,
        notes=sheet.notes,
        **keywords,
    )
    # The ids in a table that specope wrote may be of its own making.
    dataset.ordered_by_ids = order.has_ids and observed.following is None and layout is None
    if initial is None and not usable[starts].all():
        # An episode with no usable step still has a start state.
        episode = rowwise.full(len(usable), -1)
        episode[at] = dataset.episode_id
        dataset.initial_episode = episode[starts]
        start_states = _pick(observations, order.rows[starts])
        dataset.initial_observations = share_dtypes(dataset.observations, start_states)[1]
    if layout is not None:
        is_untied = dataset.initial_episode is None and options.initial_observations is None
        if layout.has_initial_episode and is_untied:
            dataset.initial_episode = np.full(len(starts), -1)
        layout.restore(dataset, len(usable))
    if options.step_size == "any":
        durations.take_rows_as_steps(dataset)
    return dataset


def _with_catalogue(options: TableOptions) -> TableOptions:
    """Actions that have features are discrete, and a frame of them lists their labels."""
    if options.action_features is None:
        return options
    labels = catalogue.labels_with(options.action_features, options.labels, options.action_space)
    return replace(options, action_labels=labels, discrete=options.discrete is not False)


def _arrange(
    cells: Cells, roles: Roles, options: TableOptions, ended: Array, bare: Array
) -> Arrangement:
    """The order of the rows. A patient or a user is one episode, unless the flags show more."""
    sheet, notes = cells.sheet, len(cells.sheet.notes)
    try:
        return arrange(cells, roles, options, ended, bare)
    except ReusedIdError:
        name = sheet.names[roles.episode_id[0]]
        if options.episode_id or names.key(name) not in names.SUBJECTS or not roles.flags:
            raise
    sheet.notes[notes:] = [f"One {name!r} has several episodes, which were parted by the flags."]
    streams = replace(roles, episode_id=[], stream=roles.episode_id + roles.stream)
    return arrange(cells, streams, options, ended, bare)


def _action_name(sheet: Sheet, roles: Roles, acted: Acted) -> str | None:
    """What the table calls the action, unless that is only another word for "action"."""
    titles = [sheet.names[column] for column in roles.actions.columns]
    if len(titles) == 1:
        return titles[0] if names.role(titles[0]) is None else None
    is_plain = acted.values.dtype.kind == "f" and form_of(acted.space) is None
    are_places = all(map(names.role, titles))  # As in action_0, action_1 ...
    return join_columns(titles) if is_plain and not are_places else None


def _read_propensities(
    cells: Cells, roles: Roles, options: TableOptions, rows: Array, acted: Acted
) -> Array | None:
    """The chance of each row's action, which `rows` need. A column found by name may be unfit."""
    sheet, column = cells.sheet, roles.propensities
    if column is None:
        if options.propensities is None or options.propensities is False:
            return None
        given = arrays.to_numbers(options.propensities, "propensities")
        return arrays.check_length(arrays.column(given, "propensities"), "propensities", len(sheet))
    name, used = sheet.names[column], np.zeros(len(sheet), bool)
    used[rows] = True
    try:
        values, missing = cells.scalars(column)
        cells.require(column, missing & used)
        if names.key(name) in names.LOG_PROPENSITIES:
            values = rowwise.apply(lambda part: np.exp(np.minimum(part, 80), dtype=float), values)
        is_choice = acted.values.dtype.kind != "f" or acted.labels is not None
        if (bad := used & ((values <= 0) | (is_choice & (values > 1 + 1e-6)))).any():
            raise DataError(
                f"{sheet.cell(column, bad.argmax())}, but the chance of an action that was taken "
                f"is above 0{' and at most 1' * is_choice}. Correct it, or pass `%s`.",
                Option("propensities", False),
            )
    except DataError:
        if options.propensities is not None:
            raise
        sheet.notes.append(f"Column {name!r} was not used: it does not hold a chance in each row.")
        return None
    # RLlib fills the column with ones where its exploration has no probabilities.
    if options.propensities is None and (values[used] == 1).all():
        return None
    return rowwise.apply(lambda part, gaps: np.where(gaps, np.nan, part), values, missing)


def _check_bare_rows(
    cells: Cells, roles: Roles, order: Arrangement, bare: Array, flags: endings.Flags
) -> None:
    """A row with no action may hold an episode's final observation; any other is damaged."""
    damaged = bare.copy()
    damaged[order.rows[order.last]] = False
    if (flags.terminated & bare).any() and (flags.terminated & ~bare).any():
        unannounced = np.r_[True, ~flags.terminated[order.rows][:-1]] | order.first
        damaged[order.rows[unannounced]] |= (flags.terminated & bare)[order.rows[unannounced]]
    cells.require(roles.actions.columns[0], damaged)
    if (finals := order.arranged(bare) & ~order.first).any():
        cells.sheet.notes.append(
            f"The last row of {finals.sum():,} episode(s) was read as the final observation only, "
            f"with no action or reward of its own (first in {cells.sheet.place(bare.argmax())})."
        )


def _successors(observed: Observed, order: Arrangement, at: Array) -> Tree:
    """The next observations of some positions. One with none repeats its own."""
    if observed.following is not None:
        return _pick(observed.following, order.rows_at(at))
    onward = rowwise.apply(lambda part: order.rows[part + order.linked[part]], at)
    return _pick(observed.current, onward)


def _pick(tree: Tree, rows: Array) -> Tree:
    """Some rows of every leaf, with no copy if they are simply the first ones."""
    is_head = rows[-1] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return tree_map(lambda leaf: arrays.gather(leaf, slice(len(rows)) if is_head else rows), tree)
