"""The demo's feed: two battalions come into view, swap companies, and outlast a faulty sensor."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from forceagg.catalogue.model import Catalogue
from forceagg.simulation.sensors import Noise, Sensors

EXAMPLE_CATALOGUE = Path(__file__).with_name("example.toml")

_BATTALIONS = {
    "North": ("tank-company", ("Alpha", "Bravo", "Charlie")),
    "South": ("mech-company", ("Delta", "Echo", "Foxtrot")),
}
_MISREAD = "Bravo"
_SOURCES = ("drone", "radar", "acoustic")

Message = dict[str, Any]


class Scene(NamedTuple):
    caption: str
    share: float
    """Of the demo's length."""
    messages: list[Message]
    """They have no time; the player adds that of sending."""


def story(catalogue: Catalogue, seed: int) -> list[Scene]:
    """`catalogue` is the example catalogue."""
    noise = Noise(miss_rate=0.03, stray_rate=0, wrong_label_rate=0.05, seed=seed)
    sensors = Sensors(catalogue, noise)
    arrivals: list[tuple[float, Message]] = []
    for battalion, (template, companies) in _BATTALIONS.items():
        for company in companies:
            start = sensors.random.random()
            kind = catalogue.names.index(template)
            for message in _unit(catalogue, sensors, company, kind, "battalion", battalion):
                delay = sensors.random.random() if "report_id" in message else 0
                arrivals.append((start + delay, message))
    sightings = [message for _, message in sorted(arrivals, key=lambda arrival: arrival[0])]
    swap = [
        {"cluster_id": "North", "level": "battalion", "members": ["Alpha", "Bravo", "Foxtrot"]},
        {"cluster_id": "South", "level": "battalion", "members": ["Charlie", "Delta", "Echo"]},
    ]
    faulty = [
        {"report_id": "faulty", "object_id": message["object_id"], "source": "thermal"}
        for message in sightings
        if message.get("level") == "platoon" and message["cluster_id"].startswith(_MISREAD)
    ]
    wrong = {"propositions": [{"types": ["IFV"], "mass": 0.9999}]}
    retracted = {"retracted": True}
    return [
        Scene("Sightings arrive, and units form", 0.46, sightings),
        Scene("Reassignment: Charlie and Foxtrot change battalions", 0.18, swap),
        Scene("A faulty sensor takes Bravo's tanks for IFVs", 0.18, [m | wrong for m in faulty]),
        Scene("Retraction: its reports are withdrawn", 0.18, [m | retracted for m in faulty]),
    ]


def _unit(
    catalogue: Catalogue, sensors: Sensors, name: str, kind: int, parent_level: str, parent: str
) -> Iterator[Message]:
    """The assignment of a unit or vehicle, then all messages about it and its members."""
    level = sensors.level_of(kind)
    yield {
        "object_id": name,
        "object_level": level.name,
        "cluster_id": parent,
        "level": parent_level,
    }
    if level.rank == 0:
        for source, propositions in zip(_SOURCES, sensors.reports(kind), strict=False):
            report = {"report_id": source, "object_id": name, "source": source}
            yield report | {"propositions": propositions}
        return
    template = level.frame.templates[kind - level.frame.type_count]
    for number, member in enumerate(list(sensors.seen_members(level, template)), 1):
        yield from _unit(catalogue, sensors, f"{name}-{number}", member, level.name, name)
