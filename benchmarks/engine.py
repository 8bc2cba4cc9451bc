"""The engine alone, on objects with 3 to 5 focal elements, 12 types and 14 templates."""

import time
import tracemalloc
from functools import partial
from itertools import cycle
from random import Random
from statistics import median

from pytest import approx

from benchmarks import row
from benchmarks.enumeration import enumerate_hypotheses
from forceagg.contract.settings import EngineSettings
from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.fitness.layout import FocalLayout
from forceagg.engine.fitness.states import merge
from forceagg.engine.templates import Frame, Template
from forceagg.engine.warmup import warm_up
from forceagg.fusion.clusters.scoring import new_engine
from tests.support.clusters import vehicles
from tests.support.feeds import EXAMPLE, Player, assignment, report

FRAME = EXAMPLE.levels[1].frame
SETTINGS = EngineSettings()


def seconds(*jobs, rounds=15):
    """The median time of each job. They take turns, so that noise falls on all alike."""
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for own, job in zip(times, jobs, strict=True):
            started = time.perf_counter()
            job()
            own.append(time.perf_counter() - started)
    return [median(own) for own in times]


def afresh(members, frame=FRAME):
    return lambda: new_engine(SETTINGS).score(frame, members)


def unit(size, seed):
    slots = FRAME.templates[seed % len(FRAME.templates)].slots
    return vehicles(size, seed, [kind for kind, count in slots for _ in range(count)])


def compare(label, target, first, second):
    slow, quick = seconds(first, second)
    row(label, slow / quick, target, f"{1000 * slow:.2f} ms, {1000 * quick:.2f} ms")


def against_enumeration():
    pairs = []
    for seed in range(5):
        members, started = unit(9, seed), time.perf_counter()
        fitness, mass = enumerate_hypotheses(FRAME, list(members.values()))
        pairs.append((time.perf_counter() - started, *seconds(afresh(members))))
        scores = afresh(members)()
        assert scores.fitness + scores.mass == approx(fitness + mass, abs=1e-9)
    slow, quick = sorted(pairs, key=lambda pair: pair[0] / pair[1])[2]
    detail = f"{slow:.1f} s, {1000 * quick:.2f} ms"
    row("9 objects: enumeration / engine", slow / quick, ">= 1000", detail)


def changing(members, change):
    """A job that changes one member after another, on an engine that keeps its work."""
    engine, members = new_engine(SETTINGS), dict(members)
    names = cycle(list(members))
    engine.score(FRAME, members)

    def job():
        name = next(names)
        members[name] = change(members[name])
        engine.score(FRAME, members)

    return job


def incremental():
    large, small, others = vehicles(100, 1), unit(12, 5), cycle(vehicles(50, 2).values())
    replaced = changing(large, lambda _: next(others))
    compare("100 objects: afresh / one member changed", ">= 5", afresh(large), replaced)
    reweighed = changing(small, lambda own: own._replace(masses=own.masses[::-1]))
    compare("12 objects: afresh / one member's masses changed", None, afresh(small), reweighed)


def reusable_share():
    """All that the exact path could keep when a member is added is the merging of the others."""
    members = unit(12, 5)
    ordered = sorted(members.values())
    layout = FocalLayout(
        FRAME, sorted({focal for own in ordered for focal in own.focals}), 1, False
    )
    others = partial(merge, layout.model.keys, layout.choices(ordered[:-1]), SETTINGS.state_budget)
    compare("12 objects: merging all but one / afresh", None, others, afresh(members))


def probability():
    level = EXAMPLE.levels[1]

    def both(members):
        member_evidence = [MemberEvidence(own, EXAMPLE.levels[0].kinds) for own in members.values()]
        return lambda: (
            afresh(members)(),
            new_engine(SETTINGS).infer(level.population, member_evidence),
        )

    def all_of(job):
        jobs = [job(unit(9, seed)) for seed in range(14)]
        return lambda: [own() for own in jobs]

    compare(
        "9 objects, 14 times: with / without probability", "<= 1.5", all_of(both), all_of(afresh)
    )
    compare(
        "With probability: 1,000 / 100 objects",
        "<= 12",
        both(vehicles(1000, 1)),
        both(vehicles(100, 1)),
    )


def report_cost():
    def reporting(held):
        player, numbers = Player(), iter(range(held, 10**6))
        player.play(
            assignment("o", "a"), *(report("o", mass=0.01, report_id=n) for n in range(held))
        )
        return lambda: player.play(report("o", mass=0.01, report_id=next(numbers)))

    compare("A new report: after 900 / after 2", None, reporting(900), reporting(2))


def peak_bytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth():
    large, small = afresh(vehicles(1000, 1)), afresh(vehicles(100, 1))
    compare("Time: 1,000 / 100 objects", "<= 12", large, small)
    more, less = peak_bytes(large), peak_bytes(small)
    row(
        "Memory: 1,000 / 100 objects",
        more / less,
        "<= 12",
        f"{more / 1e6:.1f} MB, {less / 1e6:.1f} MB",
    )
    random, templates = Random(1), list(FRAME.templates)
    for template in FRAME.templates * 9:
        kinds = random.sample(range(12), 12)
        slots = tuple((kinds[kind], count) for kind, count in template.slots)
        templates.append(Template(f"t{len(templates)}", slots))
    many, wide = Frame(12, tuple(templates)), Frame(120, FRAME.templates)
    for members in (unit(9, 5), vehicles(100, 1)):
        size, usual = f"{len(members)} objects", afresh(members)
        compare(f"{size}: 140 / 14 templates", "<= 10", afresh(members, many), usual)
        compare(f"{size}: 120 / 12 types", "<= 1.2", afresh(members, wide), usual)


if __name__ == "__main__":
    warm_up()
    against_enumeration()
    incremental()
    reusable_share()
    probability()
    report_cost()
    growth()
