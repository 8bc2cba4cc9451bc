"""How often each rule names a simulated unit correctly. Every level is tried on its own."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.engine.evidence.bitsets import highest
from forceagg.engine.evidence.dempster import Combination
from forceagg.engine.evidence.masses import Evidence, discounted
from forceagg.engine.fitness.scoring import Engine
from forceagg.engine.selection import select
from forceagg.engine.templates import Selection, Template
from forceagg.simulation.sensors import Sensors

BASELINE = "nearest"
RULES = (*(rule.value for rule in Selection), BASELINE)


class Trial(NamedTuple):
    truth: str
    named: dict[str, str | None]
    """By rule. None if it found a tie, or no template."""


def trials(
    catalogue: Catalogue, level: Level, sensors: Sensors, engine: Engine, count: int
) -> Iterator[Trial]:
    """The templates take turns. A unit of which nothing is seen is no cluster, and is redrawn."""
    templates = level.frame.templates
    for number in range(count):
        truth, kinds = templates[number % len(templates)], list[int]()
        while not kinds:
            kinds = list(sensors.seen_members(level, truth))
        members = [observed(catalogue, sensors, kind) for kind in kinds]
        scores = engine.score(level.frame, {f"{number}/{n}": own for n, own in enumerate(members)})
        winners = {
            rule.value: select(scores.fitness, scores.mass, rule).winners for rule in Selection
        }
        winners[BASELINE] = _nearest(templates, members)
        named = {
            rule: templates[own[0]].name if len(own) == 1 else None for rule, own in winners.items()
        }
        yield Trial(truth.name, named)


def observed(catalogue: Catalogue, sensors: Sensors, kind: int) -> Evidence:
    """The precombined reports on one member of this type."""
    combination, possible = Combination(), sensors.level_of(kind).kinds
    for report in sensors.reports(kind):
        stated = [
            ((0b10, catalogue.sets[own["types"][0]] & possible), own["mass"]) for own in report
        ]
        combination.add(discounted(stated))
    return combination.evidence()


def _nearest(templates: Sequence[Template], members: Sequence[Evidence]) -> list[int]:
    """Label each member with its heaviest single type; the least difference in counts wins."""
    labels: Counter[int] = Counter()
    for member in members:
        stated = zip(member.masses, (types for _, types in member.focals), strict=True)
        labels[
            highest(max(own for own in stated if own[1] > 0 and own[1].bit_count() == 1)[1])
        ] += 1
    distances = [
        len(members) + sum(asked - 2 * min(asked, labels[kind]) for kind, asked in template.slots)
        for template in templates
    ]
    least = min(distances)
    return [number for number, distance in enumerate(distances) if distance == least]
