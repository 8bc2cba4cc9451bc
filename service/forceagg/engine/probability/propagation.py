"""A template's likelihood by belief propagation, where its table would be too large.

Members and slots exchange messages: the weight of a member having 0, 1, 2, ... objects in a
slot. Each side is a counting factor: it sees only the sum of those numbers. All is in logarithms.
The likelihood is Bethe's estimate. With one slot, or one member, that is exact.
"""

from math import exp, lgamma, log

import numpy as np

from forceagg.engine.compiled import Floats, Ints, inner, kernel
from forceagg.engine.probability.matching import Roles, add_matched, log_add
from forceagg.engine.probability.readings import NEVER, Readings
from forceagg.engine.probability.tables import Tables

_MOST_ROUNDS = 40
_FEWEST_ROUNDS = 4
_MOST_WORK = 50_000_000
_SETTLED = 1e-4
_DAMPING = 0.3


@inner
def _count_factor(incoming: Floats, starts: Ints, by_sum: Floats, outgoing: Floats) -> float:
    """incoming[starts[p] + k] is the message of variable p for count k. Returns the total."""
    variables, width = len(starts) - 1, len(by_sum)
    ahead = np.full((variables + 1, width), NEVER)
    ahead[0, 0] = 0.0
    for variable in range(variables):
        for added in range(min(starts[variable + 1] - starts[variable], width)):
            message = incoming[starts[variable] + added]
            for total in range(width - added):
                term = ahead[variable, total] + message
                ahead[variable + 1, total + added] = log_add(
                    ahead[variable + 1, total + added], term
                )
    behind = by_sum.copy()
    for variable in range(variables - 1, -1, -1):
        for added in range(starts[variable + 1] - starts[variable]):
            reply = NEVER
            for total in range(width - added):
                reply = log_add(reply, ahead[variable, total] + behind[total + added])
            outgoing[starts[variable] + added] = reply
        for total in range(width):
            worth = NEVER
            for added in range(min(starts[variable + 1] - starts[variable], width - total)):
                worth = log_add(worth, incoming[starts[variable] + added] + behind[total + added])
            behind[total] = worth
    return float(behind[0])


@inner
def _by_matched(readings: Readings, row: int, log_strays: float, most: int) -> Floats:
    """For t objects seated: the sum over counts c of mass * c!/(c-t)! * strays^(c-t)."""
    first = readings.count_starts[row]
    counts = readings.count_starts[row + 1] - first
    worths = np.full(min(counts, most) + 2, NEVER)
    for count in range(1, counts + 1):
        term = readings.log_masses[first + count - 1] + count * log_strays
        for matched in range(min(count + 1, len(worths))):
            worths[matched] = log_add(worths[matched], term)
            term += log(max(1, count - matched)) - log_strays
    return worths


@inner
def _reading_factor(
    weights: Floats, to_members: Floats, by_matched: Floats, to_slots: Floats, offers: Floats
) -> float:
    """One reading's factor. `to_members` and the `offers` it fills are by slot and objects."""
    slots, width = to_members.shape
    starts = np.empty(slots + 1, np.int64)
    for slot in range(slots + 1):
        starts[slot] = slot * width
    for slot in range(slots):
        each = log(max(weights[slot], 1e-300))
        for added in range(width):
            offers[slot, added] = added * each - lgamma(added + 1)
            to_slots[slot * width + added] = offers[slot, added] + to_members[slot, added]
    answers = np.empty(slots * width)
    total = _count_factor(to_slots, starts, by_matched, answers)
    for slot in range(slots):
        for added in range(width):
            offers[slot, added] += answers[slot * width + added]
    return total


@inner
def _member_factor(
    readings: Readings,
    member: int,
    weights: Floats,
    log_strays: float,
    to_members: Floats,
    to_slots: Floats,
) -> float:
    """Fill `to_slots` from `to_members`, both by slot and objects. Returns the member's total."""
    slots, width = to_members.shape
    offers, scratch, total = np.empty((slots, width)), np.empty(slots * width), NEVER
    for row in range(readings.starts[member], readings.starts[member + 1]):
        by_matched = _by_matched(readings, row, log_strays, slots * (width - 1))
        total = log_add(
            total, _reading_factor(weights[row], to_members, by_matched, scratch, offers)
        )
        for slot in range(slots):
            for added in range(width):
                earlier = to_slots[slot, added] if row > readings.starts[member] else NEVER
                to_slots[slot, added] = log_add(earlier, offers[slot, added])
    return total


@inner
def _links(readings: Readings, shape: Ints) -> Ints:
    """Where each member's numbers start in a slot's row of messages."""
    widest, starts = 0, np.zeros(len(readings.starts), np.int64)
    for fills in shape:
        widest = max(widest, fills)
    for member in range(len(starts) - 1):
        row = readings.starts[member]
        counts = readings.count_starts[row + 1] - readings.count_starts[row]
        starts[member + 1] = starts[member] + min(counts + 1, widest)
    return starts


@inner
def _slot_factor(
    fills: Floats, starts: Ints, to_slots: Floats, to_members: Floats, damping: float
) -> float:
    """Update `to_members`. Returns the slot's total, less that of its links as they were."""
    answers = np.empty(len(to_members))
    total = _count_factor(to_slots, starts, fills, answers)
    for member in range(len(starts) - 1):
        link, empty = NEVER, answers[starts[member]]
        for at in range(starts[member], starts[member + 1]):
            link = log_add(link, to_slots[at] + to_members[at])
            to_members[at] = damping * to_members[at] + (1.0 - damping) * (answers[at] - empty)
        total -= link
    return total


@kernel
def propagate(
    readings: Readings, tables: Tables, template: int, weights: Floats, shape: Ints
) -> tuple[float, Floats]:
    """The log of the likelihood, and the last messages from slots to members."""
    starts, work = _links(readings, shape), 1
    to_slots, to_members = np.zeros((len(shape), starts[-1])), np.zeros((len(shape), starts[-1]))
    for fills in shape:
        work += fills * starts[-1]
    estimate, log_strays = np.inf, tables.log_strays[template]
    for turn in range(max(_FEWEST_ROUNDS, min(_MOST_ROUNDS, _MOST_WORK // work))):
        earlier, estimate = estimate, tables.log_bases[template]
        for member in range(len(starts) - 1):
            start, end = starts[member], starts[member + 1]
            estimate += _member_factor(
                readings,
                member,
                weights,
                log_strays,
                to_members[:, start:end],
                to_slots[:, start:end],
            )
        for slot in range(len(shape)):
            first = tables.fill_starts[tables.slot_starts[template] + slot]
            by_fill = tables.log_fills[first : first + shape[slot]]
            damping = _DAMPING if turn else 0.0
            estimate += _slot_factor(by_fill, starts, to_slots[slot], to_members[slot], damping)
        if abs(estimate - earlier) < _SETTLED:
            break
    return float(estimate), to_members


@kernel
def add_roles(
    readings: Readings,
    tables: Tables,
    template: int,
    weights: Floats,
    shape: Ints,
    to_members: Floats,
    share: float,
    roles: Roles,
) -> None:
    """Add `share` times the roles under this template, given what `propagate` ended with."""
    starts, log_strays = _links(readings, shape), tables.log_strays[template]
    for member in range(len(starts) - 1):
        incoming = to_members[:, starts[member] : starts[member + 1]]
        slots, width = incoming.shape
        offers, scratch = np.empty((slots, width)), np.empty(slots * width)
        total = _member_factor(readings, member, weights, log_strays, incoming, offers[:, 0:width])
        for row in range(readings.starts[member], readings.starts[member + 1]):
            by_matched = _by_matched(readings, row, log_strays, slots * (width - 1))
            strays = _reading_factor(weights[row], incoming, by_matched[1:], scratch, offers)
            roles.strays[row] += share * exp(strays + log_strays - total)
            _reading_factor(weights[row], incoming, by_matched, scratch, offers)
            for slot in range(slots):
                matched = 0.0
                for added in range(1, width):
                    matched += added * exp(offers[slot, added] + incoming[slot, added] - total)
                place = tables.slot_starts[template] + slot
                add_matched(readings, tables, row, place, share * matched, roles)
