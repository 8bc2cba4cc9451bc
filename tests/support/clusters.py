"""Seeded clusters and catalogues, and ways to compare their results."""

from random import Random

from pytest import approx

from forceagg import parse_catalogue
from forceagg.simulation.forces import evidence_of
from forceagg.simulation.sensors import Noise, Sensors
from tests.support import oracle
from tests.support.feeds import EXAMPLE, START, assignment, report, retraction


def catalogue_of(types, templates, **method):
    levels = [{"name": "platoon", "templates": templates}]
    return parse_catalogue({"types": types, "levels": levels, "method": method})


def scores_of(result):
    ranking = result["ranking"] if isinstance(result, dict) else result.model_dump()["ranking"]
    return tuple({own["template"]: own[name] for own in ranking} for name in ("fitness", "mass"))


def near(values):
    return approx({name: float(value) for name, value in values.items()}, abs=1e-9)


def vehicles(count, seed, kinds=None, catalogue=EXAMPLE):
    """Precombined evidence with 3 to 5 focal elements each, by object id."""
    sensors, members = Sensors(catalogue, Noise(seed=seed)), {}
    while len(members) < count:
        kind = kinds[len(members) % len(kinds)] if kinds else sensors.random.randrange(12)
        evidence = evidence_of(catalogue, catalogue.levels[0], sensors.reports(kind))
        if 3 <= len(evidence.focals) <= 5:
            members[f"{seed}-{len(members)}"] = evidence
    return members


SMALL_FORCE = """
types = ["A", "B"]
method = { selection = "weighted" }
[[levels]]
name = "platoon"
templates = { pa = { A = 2 }, pb = { B = 2 } }
[[levels]]
name = "company"
templates = { ca = { pa = 2, B = 1 }, cb = { pb = 1, pa = 1 } }
[[levels]]
name = "battalion"
templates = { ba = { ca = 2 }, bb = { ca = 1, cb = 1, pb = 1 } }
"""
"""Three levels over so few types that the oracle can walk every subset."""


def small_force_feed(seed, battalions=3):
    random, messages, vehicle_ids = Random(seed), [], []

    def vehicle(name, **home):
        vehicle_ids.append(name)
        messages.append(assignment(name, **home))
        for number in range(random.randint(1, 2)):
            messages.append(report(name, random.choice("AAB"), random.randint(3, 9) / 10, number))

    for company in range(2 * battalions):
        messages.append(assignment(f"c{company}", f"b{company // 2}", level="battalion"))
        vehicle(f"t{company}", cluster_id=f"c{company}", level="company", object_level="object")
        for unit in (f"p{company}a", f"p{company}b"):
            messages.append(assignment(unit, f"c{company}", level="company"))
            vehicle(f"{unit}1", cluster_id=unit)
            vehicle(f"{unit}2", cluster_id=unit)
    messages += [
        report("p0a", "pb", 0.4, object_level="platoon"),
        report("unseen", "pb", 0.7, object_level="platoon"),
        assignment("unseen", "b0", level="battalion", object_level="platoon"),
        *(retraction(own, 0) for own in random.sample(vehicle_ids, 3)),
        assignment("p1a1", "p0b"),
        assignment("p1a2", None),
    ]
    return [message | {"time": START + at} for at, message in enumerate(messages)]


def assert_matches_oracle(final, catalogue, feed):
    expected = oracle.force(catalogue, feed)
    assert final.keys() == expected.keys()
    for key, (winners, fitness, mass) in expected.items():
        assert scores_of(final[key]) == (near(fitness), near(mass)), key
        assert final[key]["template"] == (winners[0] if len(winners) == 1 else None), key
