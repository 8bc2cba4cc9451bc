"""A template's likelihood, exactly: a table over how many seats are taken in each slot.

The table is a polynomial with one variable x for each slot. An object multiplies it by
1 + the sum of weight * x, where 1 is its part as a stray. What a seat is worth beside a stray is
left to the end, so that the entries stay within the range of a float.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints, inner, kernel, leaf
from forceagg.engine.probability.matching import Roles, add_matched, log_add
from forceagg.engine.probability.readings import Readings
from forceagg.engine.probability.tables import Tables

_LOG_RANGE = 600.0


@kernel
def table_shape(readings: Readings, tables: Tables, template: int) -> Ints:
    """For each slot, in how many ways it can be filled."""
    first = tables.slot_starts[template]
    shape = np.empty(tables.slot_starts[template + 1] - first, np.int64)
    for slot in range(len(shape)):
        fills = tables.fill_starts[first + slot + 1] - tables.fill_starts[first + slot]
        shape[slot] = min(fills, readings.most_objects + 1)
    return shape


@leaf
def table_work(readings: Readings, tables: Tables, template: int, shape: Ints) -> float:
    """Cells times steps; or infinity, if the entries could leave the range of a float."""
    cells, seats = 1.0, 0
    for fills in shape:
        cells, seats = cells * fills, seats + fills - 1
    per_seat = log(max(50.0, readings.most_objects * readings.weights.shape[1]))
    if readings.grouped:
        per_seat += abs(tables.log_strays[template])
    if min(seats, readings.most_objects) * per_seat > _LOG_RANGE:
        return np.inf
    return cells * len(readings.log_masses)


@leaf
def _add_object(table: Floats, weights: Floats, shape: Ints, product: Floats) -> None:
    for cell in range(len(table)):
        product[cell] = table[cell]
    stride = 1
    for slot in range(len(shape)):
        block, weight = stride * shape[slot], weights[slot]
        for start in range(0, len(table), block):
            for cell in range(start, start + block - stride):
                product[cell + stride] += weight * table[cell]
        stride = block


@leaf
def _add_objects(
    table: Floats, weights: Floats, shape: Ints, masses: Floats, total: Floats, scratch: Floats
) -> None:
    """Add to `total` the table after 1, 2, 3, ... more objects, each times its mass."""
    for extra in range(len(masses)):
        product = scratch[extra & 1, : len(table)]
        _add_object(
            scratch[1 - (extra & 1), : len(table)] if extra else table, weights, shape, product
        )
        for cell in range(len(total)):
            total[cell] += masses[extra] * product[cell]


class Work(NamedTuple):
    """Room for one template's sums at a time."""

    masses: Floats
    """Each count's mass were all its objects strays, scaled so that a member's sum to 1."""
    worths: Floats
    """By cell: the log of what its seats are worth beside strays."""
    ahead: Floats
    """By layer and cell: the table after 0, 1, 2, ... members."""
    behind: Floats
    """Two rows that take turns, from the last member back. Their cells run end first."""
    scratch: Floats


@inner
def new_work(readings: Readings, cells: int) -> Work:
    return Work(
        np.empty(len(readings.log_masses)),
        np.empty(cells),
        np.empty((len(readings.starts), cells)),
        np.empty((2, cells)),
        np.empty((4, max(cells, len(readings.log_masses)))),
    )


@leaf
def cell_count(shape: Ints) -> int:
    cells = 1
    for fills in shape:
        cells *= fills
    return cells


@leaf
def _scale_masses(readings: Readings, log_strays: float, masses: Floats) -> float:
    """Fill `Work.masses`. Returns the log of the scale."""
    log_scale = 0.0
    for member in range(len(readings.starts) - 1):
        first, last, total = readings.starts[member], readings.starts[member + 1], -np.inf
        for row in range(first, last):
            for at in range(readings.count_starts[row], readings.count_starts[row + 1]):
                count = at - readings.count_starts[row] + 1
                masses[at] = readings.log_masses[at] + count * log_strays
                total = log_add(total, masses[at])
        for at in range(readings.count_starts[first], readings.count_starts[last]):
            masses[at] = exp(masses[at] - total) if readings.grouped else 1.0
        log_scale += total
    return log_scale


@leaf
def _add_member(
    readings: Readings,
    member: int,
    weights: Floats,
    shape: Ints,
    work: Work,
    before: Floats,
    after: Floats,
) -> None:
    if not readings.grouped:
        _add_object(before, weights[member], shape, after)
        return
    for cell in range(len(after)):
        after[cell] = 0.0
    for row in range(readings.starts[member], readings.starts[member + 1]):
        masses = work.masses[readings.count_starts[row] : readings.count_starts[row + 1]]
        _add_objects(before, weights[row], shape, masses, after, work.scratch)


@leaf
def _weigh_cells(
    tables: Tables, template: int, shape: Ints, table: Floats, worths: Floats
) -> float:
    """Fill `Work.worths`. Returns the log of the whole table's worth."""
    worths[0], stride = 0.0, 1
    for slot in range(len(shape)):
        first = tables.fill_starts[tables.slot_starts[template] + slot]
        for taken in range(shape[slot] - 1, -1, -1):
            worth = tables.log_fills[first + taken] - taken * tables.log_strays[template]
            for cell in range(stride):
                worths[taken * stride + cell] = worths[cell] + worth
        stride *= shape[slot]
    peak, total = -np.inf, 0.0
    for cell in range(len(table)):
        if table[cell] > 0.0:
            term = worths[cell] + log(table[cell])
            total = total * exp(peak - term) + 1.0 if term > peak else total + exp(term - peak)
            peak = max(peak, term)
    return peak + log(total)


@leaf
def log_likelihood(
    readings: Readings, tables: Tables, template: int, weights: Floats, shape: Ints, work: Work
) -> float:
    cells, last = cell_count(shape), len(readings.starts) - 1
    log_scale = _scale_masses(readings, tables.log_strays[template], work.masses)
    for cell in range(cells):
        work.ahead[0, cell] = cell == 0
    for member in range(last):
        before, after = work.ahead[member, :cells], work.ahead[member + 1, :cells]
        _add_member(readings, member, weights, shape, work, before, after)
    worth = _weigh_cells(tables, template, shape, work.ahead[last, :cells], work.worths)
    return float(tables.log_bases[template] + log_scale + worth)


@leaf
def add_roles(
    readings: Readings,
    tables: Tables,
    template: int,
    weights: Floats,
    shape: Ints,
    work: Work,
    share: float,
    roles: Roles,
) -> None:
    """Add `share` times the roles under this template."""
    cells, last = cell_count(shape), len(readings.starts) - 1
    whole = log_likelihood(readings, tables, template, weights, shape, work)
    whole -= tables.log_bases[template] + _scale_masses(
        readings, tables.log_strays[template], work.masses
    )
    for cell in range(cells):
        worth = exp(min(work.worths[cell] - whole, 700.0)) if work.ahead[last, cell] > 0.0 else 0.0
        work.behind[last & 1, cells - 1 - cell] = worth
    for member in range(last - 1, -1, -1):
        rest = work.behind[1 - (member & 1), :cells]
        for row in range(readings.starts[member], readings.starts[member + 1]):
            others = work.scratch[2, :cells]
            masses = work.masses[readings.count_starts[row] : readings.count_starts[row + 1]]
            _all_but_one(
                work.ahead[member, :cells], weights[row], shape, masses, others, work.scratch
            )
            roles.strays[row] += share * _meet(others, rest, 0 * cells, cells)
            stride = 1
            for slot in range(len(shape)):
                matched = weights[row, slot] * _meet(others, rest, stride, stride * shape[slot])
                place = tables.slot_starts[template] + slot
                add_matched(readings, tables, row, place, share * matched, roles)
                stride *= shape[slot]
        _add_member(readings, member, weights, shape, work, rest, work.behind[member & 1, :cells])


@leaf
def _all_but_one(
    table: Floats, weights: Floats, shape: Ints, masses: Floats, total: Floats, scratch: Floats
) -> None:
    """The table after all of a reading's objects but one, which can be any of them."""
    for cell in range(len(table)):
        total[cell] = masses[0] * table[cell]
    choices = scratch[3, : len(masses) - 1]
    for extra in range(len(choices)):
        choices[extra] = (extra + 2) * masses[extra + 1]
    _add_objects(table, weights, shape, choices, total, scratch)


@leaf
def _meet(ahead: Floats, behind: Floats, stride: int, block: int) -> float:
    """Join the two directions, with one seat between them in the slot that has this `stride`."""
    total, last = 0.0, len(ahead) - 1 - stride
    for start in range(0, len(ahead), block):
        for cell in range(start, start + block - stride):
            total += ahead[cell] * behind[last - cell]
    return total
