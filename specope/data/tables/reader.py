"""From a sheet of cells to a `Dataset`."""

import numpy as np

from specope.data import arrays, rowwise
from specope.data.arrays import Array
from specope.data.dataset import Dataset
from specope.data.errors import DataError
from specope.data.observations import conform, share_dtypes
from specope.data.tables import endings
from specope.data.tables.cells import Cells
from specope.data.tables.groups import columns_of
from specope.data.tables.layout import take_layout
from specope.data.tables.options import TableOptions
from specope.data.tables.ordering import Arrangement, arrange
from specope.data.tables.roles import Roles, find_roles
from specope.data.tables.sheet import Sheet
from specope.data.tables.values import read_actions, read_group
from specope.data.tree import Tree, named_leaves, tree_map, unflatten


def to_dataset(sheet: Sheet, options: TableOptions) -> Dataset:
    """Give the columns their meanings, order the rows and pair each with its successor."""
    if not len(sheet):
        raise DataError("The table is empty: it has no rows. Give a row a step.")
    layout = take_layout(sheet, options)
    if layout is not None:
        options = layout.complete(options)
    roles = find_roles(sheet, options, {} if layout is None else layout.groups)
    numeric = [*columns_of(roles.observations), *roles.actions.columns, roles.rewards]
    cells = Cells(sheet, numeric + ([] if roles.step is None else [roles.step]), options.decimal)

    observations, _ = _read_tree(cells, roles.observations, np.zeros(len(sheet), bool))
    rewards, unpaid = cells.scalars(roles.rewards)
    # A bare row holds only an observation.
    actions, bare = read_actions(cells, roles.actions, options, unpaid | (rewards == 0))
    bare |= endings.final_observation_rows(cells, roles, options, rewards)
    cells.require(roles.rewards, unpaid & ~bare)

    flags = endings.read_flags(cells, roles, options, bare)
    order = arrange(cells, roles, options, flags.ended, bare)
    _check_bare_rows(cells, roles, order, bare, flags)
    terminated = endings.find_terminations(sheet, roles, options, flags, order, bare)
    following, successor, known = _successors(cells, roles, observations, order, terminated)

    usable = (known | terminated) & ~bare[order.rows]
    if not usable.any():
        raise DataError(
            "No row has a known successor: each is the last of its episode, or comes before a gap "
            "in the steps, and none is terminated. Add columns next_obs_0, next_obs_1 ..."
        )
    at = rowwise.flatnonzero(usable)
    if layout is not None and layout.interleaved:
        at = at[np.argsort(order.rows[at])]
    # A run is a stretch of an episode with no step missing.
    opens = np.r_[True, ~(order.linked & usable)[:-1]]
    rows, starts = rowwise.take(order.rows, at), np.flatnonzero(order.start)
    initial = options.initial_observations
    if initial is None and not len(starts):
        raise DataError("No row starts an episode. Mark those that do in a column 'is_first'.")
    if initial is None and not usable[starts].any():
        initial = _pick(observations, order.rows[starts])
    dataset = Dataset(
        _pick(observations, rows),
        _pick(actions, rows),
        _pick(rewards, rows),
        _pick(following, rowwise.take(successor, at)),
        terminated[at],
        episode_id=rowwise.take(rowwise.runs(opens), at),
        # Left out where it says nothing new, so that `Dataset` looks for shuffled rows.
        is_first=None if layout is None and (opens == order.start)[at].all() else order.start[at],
        initial_observations=initial,
        action_space=options.action_space,
        notes=sheet.notes,
    )
    if initial is None and not usable[starts].all():
        # An episode with no usable step still has a start state.
        episode = rowwise.full(len(sheet), -1)
        episode[at] = dataset.episode_id
        dataset.initial_episode = episode[starts]
        own = _pick(observations, order.rows[starts])
        dataset.initial_observations = share_dtypes(dataset.observations, own)[1]
    dataset.n_dropped = int((~usable & ~bare[order.rows]).sum())
    if layout is not None:
        layout.restore(dataset, len(sheet))
    if options.action_labels is not None and options.action_space is None:
        dataset.n_actions = len(options.labels)
    return dataset


def _read_tree(cells: Cells, groups: Tree, excused: Array) -> tuple[Tree, Array]:
    parts = [read_group(cells, group, excused) for _, group in named_leaves(groups)]
    values, lacking = zip(*parts, strict=True)
    return unflatten(groups, values), np.any(lacking, axis=0)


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
    if (finals := bare[order.rows] & ~order.first).any():
        cells.sheet.notes.append(
            f"The last row of {finals.sum():,} episode(s) was read as the final observation only, "
            f"with no action or reward of its own (first in {cells.sheet.place(bare.argmax())})."
        )


def _successors(
    cells: Cells, roles: Roles, observations: Tree, order: Arrangement, terminated: Array
) -> tuple[Tree, Array, Array]:
    """Where the next observations are: the arrays and, by position, the row and if it is known."""
    if roles.next_observations is not None:
        excused = np.empty(len(order.rows), bool)
        excused[order.rows] = terminated | ~order.linked
        stored, lacking = _read_tree(cells, roles.next_observations, excused)
        if not lacking.all():
            stored = conform(stored, observations, "next_observations")
            return stored, order.rows, ~lacking[order.rows]
    positions = rowwise.arange(len(order.rows))
    positions += order.linked
    return observations, rowwise.take(order.rows, positions), order.linked


def _pick(tree: Tree, rows: Array) -> Tree:
    """Some rows of every leaf, with no copy if they are simply the first ones."""
    is_head = rows[-1] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return tree_map(lambda leaf: arrays.gather(leaf, slice(len(rows)) if is_head else rows), tree)
