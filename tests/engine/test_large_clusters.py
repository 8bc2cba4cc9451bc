"""Sampling, reuse of earlier work, and bounds on size."""

from random import Random

import orjson
import pytest
from pytest import approx

import forceagg
from forceagg.engine.scoring import Engine
from tests.support.clusters import catalogue_of, vehicles
from tests.support.feeds import EXAMPLE

FRAME = EXAMPLE.levels[1].frame
BATTALIONS = {
    "tank": {"MBT": 31, "IFV": 4, "TRUCK": 5},
    "mech": {"IFV": 31, "MBT": 4, "TRUCK": 5},
    "mixed": {"MBT": 20, "IFV": 15, "TRUCK": 5},
}


def engine(state_budget=50_000, cache_bytes=1 << 26):
    return Engine(state_budget, 0.01, cache_bytes)


def sighted(types, mass=0.9):
    return {f"v{n}": [[{"types": own, "mass": mass}]] for n, own in enumerate(types)}


def test_at_least_99_percent_of_sampled_values_lie_within_their_bound():
    within, random = [], Random(1)
    for seed in range(300):
        template = random.choice(FRAME.templates)
        kinds = [kind for kind, count in template.slots for _ in range(count)]
        members = vehicles(random.randint(3, 9), seed, kinds)
        exact, sampled = engine(10**6).score(FRAME, members), engine(1).score(FRAME, members)
        assert (exact.sampled, sampled.sampled, sampled.error_bound) == (False, True, 0.01)
        pairs = zip(exact.fitness + exact.mass, sampled.fitness + sampled.mass, strict=True)
        within += [abs(true - estimate) <= sampled.error_bound for true, estimate in pairs]
    print(f"{sum(within)} of {len(within)} within the bound")
    assert sum(within) >= 0.99 * len(within)


@pytest.mark.parametrize(("state_budget", "size"), [(50_000, 6), (300, 7), (50_000, 40)])
def test_any_sequence_of_changes_gives_the_result_from_scratch(state_budget, size):
    random, pool = Random(size), list(vehicles(60, 1).values())
    members, running, paths = vehicles(size, 2), engine(state_budget), set()
    for _ in range(60):
        name = random.choice(sorted(members))
        action = random.choice(["add", "change", "reweigh", "remove"])
        if action == "remove" and len(members) > 2:
            del members[name]
        elif action == "reweigh":
            members[name] = members[name]._replace(masses=members[name].masses[::-1])
        else:
            members[str(random.random()) if action == "add" else name] = random.choice(pool)
        reordered = dict(random.sample(sorted(members.items()), len(members)))
        scores = running.score(FRAME, members, "cluster")
        assert scores == engine(state_budget, 0).score(FRAME, reordered)
        paths.add(scores.sampled)
    assert len(paths) == 2 or state_budget != 300


def test_the_cache_keeps_within_its_bound():
    small = engine(cache_bytes=3 << 20)
    for seed in range(40):
        small.score(FRAME, vehicles(5 + seed, seed), seed)
        assert 0 < small.cache.size <= 3 << 20


def test_forty_vehicles_with_a_few_wrong_labels_are_named_though_no_sample_fits():
    catalogue = catalogue_of(list(EXAMPLE.names[:12]), BATTALIONS, selection="weighted")
    labels = ["MBT"] * 26 + ["IFV"] * 4 + ["TRUCK"] * 4 + ["SAM", "SPG", "APC"] * 2
    result = forceagg.classify(catalogue, sighted(labels, 0.95), state_budget=100)
    assert (result.template, result.exact) == ("tank", False)
    assert result.mass == approx(0.05**6, rel=0.1)


def test_tiny_sampled_masses_are_near_the_exact_ones():
    templates = {"x": {"MBT": 7, "IFV": 3}, "y": {"IFV": 7, "APC": 3}, "z": {"MBT": 4, "APC": 4}}
    frame = catalogue_of(list(EXAMPLE.names[:12]), templates).levels[1].frame
    for seed in range(10):
        members = vehicles(12, seed, [0, 0, 1, 2])
        exact, sampled = engine(10**6).score(frame, members), engine(1).score(frame, members)
        assert 0 < min(exact.mass) < 1e-3
        assert sampled.mass == approx(exact.mass, rel=0.35, abs=0)


def test_too_many_gapped_views_are_widened_and_no_bound_is_claimed():
    types = [f"t{number}" for number in range(40)]
    objects = {own: [[{"types": own, "count": [1, 3], "mass": 0.9}]] for own in types}
    result = forceagg.classify(catalogue_of(types, {"x": {"t0": 40, "t1": 40}}), objects)
    assert (result.exact, result.error_bound) == (False, None)


def test_a_huge_cluster_in_a_huge_catalogue_gives_a_small_record_that_says_what_was_cut():
    random, types = Random(1), [f"type-{number}-{'x' * 60}" for number in range(200)]
    templates = {
        f"template-{number}": {kind: random.randint(1, 9) for kind in random.sample(types, 4)}
        for number in range(500)
    }
    objects = {
        f"{number:0200}": [[{"types": random.sample(types, 9), "count": [1, 2, 3], "mass": 0.6}]]
        for number in range(1000)
    }
    result = forceagg.classify(catalogue_of(types, templates), objects)
    assert (len(result.ranking), result.member_count) == (500, 1000)
    assert "members" in result.truncated
    assert len(orjson.dumps(result.model_dump())) <= 513 * 1024
