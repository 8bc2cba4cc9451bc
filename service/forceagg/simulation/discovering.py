"""Add to a catalogue the templates that a feed calls for, level by level from the bottom."""

import tomllib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from forceagg.catalogue.editing import with_a_level, with_templates
from forceagg.catalogue.model import Catalogue, Level
from forceagg.catalogue.parse import parse_catalogue
from forceagg.contract import limits
from forceagg.contract.fields import fold
from forceagg.engine.probability.discovery import Discovery, discover
from forceagg.simulation.forces import Node
from forceagg.simulation.learning import clusters_on

FEWEST_UNITS = 30
"""With fewer on a level, nothing is looked for there."""
ENOUGH_UNITS = 300
_OPEN = "(any unit {})"
_OPEN_MEMBERS = "(any member {})"
_OPEN_SIZE = {"min": 2, "max": 6}

Templates = list[tuple[str, dict[str, int], str]]
"""Each with its name, its slots and a comment."""


class LevelDiscovery(NamedTuple):
    name: str
    units: int
    added: Templates
    has_templates: bool
    text: str
    """The catalogue so far."""


def _entry(table: Any, name: str, default: Any) -> Any:
    """The value under a key in any letter case. A table that lacks it gains `default`."""
    if not isinstance(table, dict):
        return default
    return table.setdefault(next((key for key in table if fold(key) == name), name), default)


def working_catalogue(text: str, open_position: int | None = None) -> Catalogue:
    """The catalogue, with an open template on each level that has none, and on this one.

    That template takes a few members of any kind, so that such a level can be read and clustered.
    Raises `InputError`.
    """
    data = tomllib.loads(with_a_level(text, "platoon"))
    method, groups = _entry(data, "method", {}), _entry(data, "groups", {})
    below, levels = _entry(data, "types", []), _entry(data, "levels", [])
    if isinstance(method, dict):
        for key in [key for key in method if fold(key) in ("selection", "context")]:
            del method[key]
        method["selection"] = "probability"
    for position, level in enumerate(levels if isinstance(levels, list) else ()):
        templates = _entry(level, "templates", {})
        if not (isinstance(templates, dict) and isinstance(groups, dict)):
            break  # Parsing says what is wrong.
        if not templates or position == open_position:
            groups[_OPEN_MEMBERS.format(position)] = below
            templates[_OPEN.format(position)] = {_OPEN_MEMBERS.format(position): _OPEN_SIZE}
        below = list(templates)
    return parse_catalogue(data)


def discover_levels(
    text: str,
    units_under: Callable[[Catalogue], list[Node]],
    clusters_itself: bool,
    state_budget: int,
    advance: Callable[[], None],
) -> Iterator[LevelDiscovery]:
    """`units_under` reads the feed. That is done again for each level, whose kinds are then new.

    A clusterer finds a unit better once it knows its template, so then each level is done twice.
    """
    text = with_a_level(text, "platoon")
    for position in range(len(working_catalogue(text).levels) - 1):
        plain, draft = working_catalogue(text), text
        level = plain.levels[position + 1]
        known = [one for one in level.population.templates if one.name != _OPEN.format(position)]
        population = replace(level.population, templates=tuple(known))
        for _ in range(2 if clusters_itself else 1):
            catalogue = working_catalogue(draft, position if clusters_itself else None)
            units = units_under(catalogue)
            clusters = clusters_on(catalogue.levels[level.rank], catalogue, units, state_budget)
            found = []
            if len(clusters) >= FEWEST_UNITS:
                found = discover(population, clusters, state_budget, advance)
            added = _described(found, plain, level, len(clusters))
            draft = with_templates(text, position, added) if added else text
        text = draft
        yield LevelDiscovery(level.name, len(clusters), added, bool(known or added), text)


def _described(found: list[Discovery], catalogue: Catalogue, level: Level, units: int) -> Templates:
    taken, templates = set(map(fold, catalogue.sets)), []
    for make_up, explained in found:
        commonest_first = sorted(make_up, key=lambda pair: -pair[1])
        slots = {catalogue.names[kind]: number for kind, number in commonest_first}
        name = next(one for one in _names(slots, catalogue, level) if fold(one) not in taken)
        taken.add(fold(name))
        comment = f"Discovered: explains {explained:,.0f} of {units:,} units."
        templates.append((name, slots, comment))
    return templates


def _names(slots: dict[str, int], catalogue: Catalogue, level: Level) -> Iterator[str]:
    """Such as IFV-MBT-platoon, after its two commonest kinds; then with its size, or a number."""
    stems = []
    for kind in list(slots)[:2]:
        for other in catalogue.levels:
            kind = kind.replace(f"-{other.name}", "")
        stems.append(kind)
    name = "-".join([*dict.fromkeys(stems), level.name])
    name = name.encode()[: limits.NAME_BYTES - 12].decode(errors="ignore")
    yield name
    yield f"{name}-of-{sum(slots.values())}"
    yield from (f"{name}-{number}" for number in count(2))
