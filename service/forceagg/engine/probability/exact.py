"""A template's likelihood, exactly: a table over how many seats are taken in each slot.

The table is a polynomial with one variable x for each slot. An object multiplies it by
1 + the sum of weight * x, where 1 is its part as a stray. What a seat is worth beside a stray is
left to the end, so that the entries stay within the range of a float.
"""

from math import exp, log

import numpy as np

from forceagg.engine.compiled import Floats, Ints, inner, kernel
from forceagg.engine.probability.readings import Readings
from forceagg.engine.probability.seating import Roles, add_seated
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


@inner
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


@inner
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


@inner
def _add_objects(
    table: Floats, weights: Floats, shape: Ints, masses: Floats, total: Floats, scratch: Floats
) -> None:
    """Add to `total` the table after 1, 2, 3, ... more objects, each times its mass."""
    for extra in range(len(masses)):
        product = scratch[extra & 1]
        _add_object(scratch[1 - (extra & 1)] if extra else table, weights, shape, product)
        for cell in range(len(total)):
            total[cell] += masses[extra] * product[cell]


@inner
def _stray_masses(readings: Readings, log_strays: float) -> tuple[Floats, float]:
    """Each count's mass were all its objects strays, scaled by member; and the log of the scale."""
    masses, log_scale = np.ones(len(readings.log_masses)), 0.0
    if not readings.grouped:
        return masses, log_strays * len(masses)
    for member in range(len(readings.starts) - 1):
        first, last, peak = readings.starts[member], readings.starts[member + 1], -np.inf
        for row in range(first, last):
            for at in range(readings.count_starts[row], readings.count_starts[row + 1]):
                count = at - readings.count_starts[row] + 1
                masses[at] = readings.log_masses[at] + count * log_strays
                peak = max(peak, masses[at])
        for at in range(readings.count_starts[first], readings.count_starts[last]):
            masses[at] = exp(masses[at] - peak)
        log_scale += peak
    return masses, log_scale


@inner
def _multiply_out(
    readings: Readings, weights: Floats, shape: Ints, masses: Floats, layers: Floats, back: bool
) -> float:
    """Fill each layer from the one before and one more member. Returns the log of their scale."""
    member_count, log_scale = len(layers) - 1, 0.0
    scratch = np.empty((2, layers.shape[1]))
    for step in range(member_count):
        member, before, after = (
            member_count - 1 - step if back else step,
            layers[step],
            layers[step + 1],
        )
        if not readings.grouped:
            _add_object(before, weights[member], shape, after)
            continue
        for row in range(readings.starts[member], readings.starts[member + 1]):
            counts = masses[readings.count_starts[row] : readings.count_starts[row + 1]]
            _add_objects(before, weights[row], shape, counts, after, scratch)
        scale = 0.0
        for row in range(readings.starts[member], readings.starts[member + 1]):
            for at in range(readings.count_starts[row], readings.count_starts[row + 1]):
                scale += masses[at]
        for cell in range(len(after)):
            after[cell] /= scale
        log_scale += log(scale)
    return log_scale


@inner
def _cell_worths(tables: Tables, template: int, shape: Ints, table: Floats) -> tuple[Floats, float]:
    """The log of what each cell's seats are worth beside strays, and of the table's whole worth."""
    worths, stride = np.zeros(len(table)), 1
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
    return worths, peak + log(total)


@inner
def _new_layers(readings: Readings, shape: Ints) -> Floats:
    cells = 1
    for fills in shape:
        cells *= fills
    return np.zeros((len(readings.starts), cells))


@inner
def log_likelihood(
    readings: Readings, tables: Tables, template: int, weights: Floats, shape: Ints
) -> float:
    masses, log_scale = _stray_masses(readings, tables.log_strays[template])
    layers = _new_layers(readings, shape)
    layers[0, 0] = 1.0
    log_scale += _multiply_out(readings, weights, shape, masses, layers, np.bool_(False))  # type: ignore[arg-type]
    worth = _cell_worths(tables, template, shape, layers[-1])[1]
    return float(tables.log_bases[template] + log_scale + worth)


@inner
def add_roles(
    readings: Readings, tables: Tables, template: int, weights: Floats, share: float, roles: Roles
) -> None:
    """Add `share` times the roles under this template.

    The layers that run back are stored end first. So one more seat is a step up there too.
    """
    shape = table_shape(readings, tables, template)
    masses = _stray_masses(readings, tables.log_strays[template])[0]
    ahead, behind = _new_layers(readings, shape), _new_layers(readings, shape)
    ahead[0, 0], cells = 1.0, ahead.shape[1]
    _multiply_out(readings, weights, shape, masses, ahead, np.bool_(False))  # type: ignore[arg-type]
    worths, whole = _cell_worths(tables, template, shape, ahead[-1])
    for cell in range(cells):
        if ahead[-1, cell] > 0.0:
            behind[0, cells - 1 - cell] = exp(min(worths[cell] - whole, 700.0))
    _multiply_out(readings, weights, shape, masses, behind, np.bool_(True))  # type: ignore[arg-type]
    others, scratch = np.empty(cells), np.empty((2, cells))
    for member in range(len(ahead) - 1):
        first, last = readings.starts[member], readings.starts[member + 1]
        rest, scale = behind[len(ahead) - 2 - member], 0.0
        for at in range(readings.count_starts[first], readings.count_starts[last]):
            scale += masses[at]
        for row in range(first, last):
            counts = masses[readings.count_starts[row] : readings.count_starts[row + 1]]
            _all_but_one(ahead[member], weights[row], shape, counts, others, scratch)
            roles.strays[row] += share / scale * _meet(others, rest, 0, cells)
            stride = 1
            for slot in range(len(shape)):
                seated = weights[row, slot] * _meet(others, rest, stride, stride * shape[slot])
                place = tables.slot_starts[template] + slot
                add_seated(readings, tables, row, place, share / scale * seated, roles)
                stride *= shape[slot]


@inner
def _all_but_one(
    table: Floats, weights: Floats, shape: Ints, masses: Floats, total: Floats, scratch: Floats
) -> None:
    """The table after all of a reading's objects but one, which can be any of them."""
    for cell in range(len(table)):
        total[cell] = masses[0] * table[cell]
    if len(masses) > 1:
        choices = np.empty(len(masses) - 1)
        for extra in range(len(choices)):
            choices[extra] = (extra + 2) * masses[extra + 1]
        _add_objects(table, weights, shape, choices, total, scratch)


@inner
def _meet(ahead: Floats, behind: Floats, stride: int, block: int) -> float:
    """Join the two directions, with one seat between them in the slot that has this `stride`."""
    total, last = 0.0, len(ahead) - 1 - stride
    for start in range(0, len(ahead), block):
        for cell in range(start, start + block - stride):
            total += ahead[cell] * behind[last - cell]
    return total
