"""Bayes's rule over a level's templates and the unknown unit. docs/probability.md has the model."""

from collections.abc import Sequence
from math import exp
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints, inner, kernel, tidy
from forceagg.engine.evidence.masses import IGNORANCE, MemberEvidence
from forceagg.engine.probability import exact, propagation
from forceagg.engine.probability.matching import Roles, log_ceiling, slot_weights
from forceagg.engine.probability.readings import Readings, readings_of
from forceagg.engine.probability.tables import Tables, mean_size, tables_of
from forceagg.engine.probability.unknown import add_unknown_roles, log_by_main_kind, log_mean
from forceagg.engine.results import Posteriors, Role
from forceagg.engine.templates import LevelModel

_EXACT, _PRUNED, _TOO_LARGE = range(3)
_PRUNING_LOG = -60.0
"""A template is not summed if its upper bound is this far below the best log posterior."""
_SMALL_WORK = 500
"""Summing a table this small is quicker than bounding it."""
_FEW_CELLS = 32
_WORK_PER_STATE = 10
_NEGLIGIBLE = 1e-11


class Likelihoods(NamedTuple):
    logs: Floats
    """By template, and last the unknown unit's."""
    paths: Ints
    by_main: Floats
    messages: dict[int, Floats]
    """For each template that was not summed exactly, the last messages of its propagation."""
    exact: bool


def tables_for(population: LevelModel, readings: Readings) -> Tables:
    return tables_of(population, 64 << (readings.most_objects >> 6).bit_length())


def likelihoods(population: LevelModel, readings: Readings, state_budget: int) -> Likelihoods:
    tables = tables_for(population, readings)
    by_main, is_exact = log_by_main_kind(readings, tables.first_below, mean_size(population))
    logs, paths, left = _sum_exactly(readings, tables, by_main, _WORK_PER_STATE * state_budget)
    messages = {}
    if left:
        large, best = np.flatnonzero(paths == _TOO_LARGE), logs[-1] + tables.log_priors[-1]
        for template in large[np.argsort(-logs[large], kind="stable")].tolist():
            if logs[template] < best + _PRUNING_LOG:
                paths[template] = _PRUNED
                continue
            weights = slot_weights(readings, tables, template)
            shape = exact.table_shape(readings, tables, template)
            found = propagation.propagate(readings, tables, template, weights, shape)
            logs[template], messages[template] = found
            best = max(best, logs[template] + tables.log_priors[template])
    return Likelihoods(logs, paths, by_main, messages, is_exact and not messages)


def infer(
    population: LevelModel, members: Sequence[MemberEvidence], state_budget: int
) -> Posteriors:
    """The same members in the same order give the same bits."""
    readings = readings_of(population, members)
    tables, found = (
        tables_for(population, readings),
        likelihoods(population, readings, state_budget),
    )
    posteriors, evenly = _posteriors(found.logs, tables.log_priors)
    roles = Roles(np.zeros(readings.weights.shape), np.zeros(len(readings.weights)))
    for template, messages in found.messages.items():
        if (share := posteriors[template]) > _NEGLIGIBLE:
            weights = slot_weights(readings, tables, template)
            shape = exact.table_shape(readings, tables, template)
            propagation.add_roles(
                readings, tables, template, weights, shape, messages, share, roles
            )
    kinds, certainties, strays = _finish_roles(
        readings, tables, found.paths, found.by_main, posteriors, roles
    ).tolist()
    *templates, unknown = posteriors.tolist()
    return Posteriors(
        templates,
        unknown,
        evenly.tolist()[:-1],
        list(map(Role._make, zip(map(int, kinds), certainties, strays, strict=True))),
        found.exact,
        all(member.evidence.focals == (IGNORANCE,) for member in members),
    )


@kernel
def _sum_exactly(
    readings: Readings, tables: Tables, by_main: Floats, most_work: int
) -> tuple[Floats, Ints, bool]:
    """Each log likelihood, or else its ceiling; the path taken; and whether any is left to do."""
    template_count = len(tables.log_bases)
    logs, paths = np.empty(template_count + 1), np.zeros(template_count, np.int64)
    logs[-1] = log_mean(by_main)
    best, left = logs[-1] + tables.log_priors[-1], False
    room = exact.new_work(readings, np.int64(_FEW_CELLS))  # type: ignore[arg-type]
    for template in range(template_count):
        weights = slot_weights(readings, tables, template)
        shape = exact.table_shape(readings, tables, template)
        work = exact.table_work(readings, tables, template, shape)
        if work > min(_SMALL_WORK, most_work):
            logs[template] = log_ceiling(readings, tables, template, weights)
            if logs[template] < best + _PRUNING_LOG:
                paths[template] = _PRUNED
            elif work > most_work:
                paths[template], left = _TOO_LARGE, True
        if paths[template] == _EXACT:
            if exact.cell_count(shape) > len(room.worths):
                room = exact.new_work(readings, exact.cell_count(shape))
            logs[template] = exact.log_likelihood(readings, tables, template, weights, shape, room)
            best = max(best, logs[template] + tables.log_priors[template])
    return logs, paths, left


@kernel
def _posteriors(logs: Floats, log_priors: Floats) -> tuple[Floats, Floats]:
    """The posteriors under the priors, and those under equal priors for all templates."""
    weighted, evenly = np.empty(len(logs)), np.empty(len(logs))
    each = log_mean(log_priors[:-1])
    for template in range(len(logs)):
        weighted[template] = logs[template] + log_priors[template]
        evenly[template] = logs[template] + each
    evenly[-1] = weighted[-1]
    return _normalised(weighted), _normalised(evenly)


@inner
def _normalised(logs: Floats) -> Floats:
    mean = log_mean(logs)
    for position in range(len(logs)):
        share = exp(logs[position] - mean) / len(logs)
        logs[position] = min(share, 1.0) if share > 1e-20 else 0.0
    return tidy(logs)


@kernel
def _finish_roles(
    readings: Readings,
    tables: Tables,
    paths: Ints,
    by_main: Floats,
    posteriors: Floats,
    roles: Roles,
) -> Floats:
    """Add those under the exact templates and the unknown unit, and pick the likeliest."""
    room = exact.new_work(readings, np.int64(_FEW_CELLS))  # type: ignore[arg-type]
    for template in range(len(paths)):
        share = posteriors[template]
        if paths[template] == _EXACT and share > _NEGLIGIBLE:
            weights = slot_weights(readings, tables, template)
            shape = exact.table_shape(readings, tables, template)
            if exact.cell_count(shape) > len(room.worths):
                room = exact.new_work(readings, exact.cell_count(shape))
            exact.add_roles(readings, tables, template, weights, shape, room, share, roles)
    add_unknown_roles(readings, by_main, posteriors[-1], roles.kinds)
    return _likeliest_roles(readings, roles)


@inner
def _likeliest_roles(readings: Readings, roles: Roles) -> Floats:
    """Three rows by member: its likeliest kind, and the shares of it that are so, and astray."""
    member_count = len(readings.starts) - 1
    found = np.zeros((3, member_count))
    kinds, certainties, strays = found[0], found[1], found[2]
    for member in range(member_count):
        first, last, total = readings.starts[member], readings.starts[member + 1], 0.0
        for kind in range(roles.kinds.shape[1]):
            objects = 0.0
            for row in range(first, last):
                astray = roles.strays[row] * readings.weights[row, kind] / readings.breadths[row]
                objects += roles.kinds[row, kind] + astray
            total += objects
            if objects > certainties[member] * (1.0 + 1e-9):
                kinds[member], certainties[member] = kind, objects
        for row in range(first, last):
            strays[member] += roles.strays[row]
        certainties[member] = np.rint(certainties[member] / total * 1e12) / 1e12
        strays[member] = np.rint(strays[member] / total * 1e12) / 1e12
    return found
