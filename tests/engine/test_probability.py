import tomllib
from math import isfinite
from random import Random

import pytest
from pytest import approx

import forceagg
from forceagg import parse_catalogue
from tests.support import DATA, oracle
from tests.support import matchings as seatings
from tests.support.clusters import catalogue_of, vehicles
from tests.support.feeds import (
    EXAMPLE,
    START,
    Player,
    assignment,
    replayed,
    report,
    retraction,
    shuffled,
)

TYPES = list("ABCD")
INPUTS = DATA / "inputs"
SMALL = parse_catalogue(
    tomllib.loads((INPUTS / "catalogue.toml").read_text())
    | {"method": {"selection": "probability"}}
)


def random_case(seed, groups):
    random, templates = Random(seed), {}
    for name in "xyz":
        slots = [
            frozenset(random.sample(TYPES, random.choice([1, 1, 2])))
            for _ in range(random.randint(1, 3))
        ]
        templates[name] = {
            slot: tuple(sorted([random.randint(0, 3), random.randint(1, 3)])) for slot in slots
        }
    settings = {
        "priors": {name: random.randint(1, 5) for name in templates},
        "seen": random.uniform(0.3, 0.99),
        "strays": random.uniform(0.001, 0.4),
        "unknown": random.uniform(0.001, 0.3),
    }
    asked = {
        name: {"+".join(sorted(slot)): {"min": a, "max": b} for slot, (a, b) in slots.items()}
        for name, slots in templates.items()
    }
    catalogue = {
        "types": TYPES,
        "groups": {f"{a}+{b}": [a, b] for a in TYPES for b in TYPES if a < b},
        "method": {"selection": "probability"},
        "levels": [{"name": "platoon", "templates": asked, **settings}],
    }

    def proposition():
        count = random.choice([1, 2, [1, 2], [1, 3]]) if groups else 1
        types = random.sample(TYPES, random.randint(1, 2))
        return {"count": count, "types": types, "mass": random.randint(1, 5) / 10}

    size = random.randint(1, 2 if groups else 4)
    objects = {f"o{n}": [[proposition() for _ in range(random.randint(1, 2))]] for n in range(size)}
    return parse_catalogue(catalogue), templates, settings, objects


def chances_of(result):
    return {own.template: own.probability for own in result.ranking} | {
        None: result.unknown_probability
    }


@pytest.mark.parametrize("groups", [False, True], ids=["single objects", "groups"])
def test_the_exact_path_agrees_with_the_enumeration(groups):
    for seed in range(40):
        catalogue, templates, settings, objects = random_case(seed, groups)
        members = [oracle.masses_of(own[0], TYPES) for own in objects.values()]
        members = [{focal: float(mass) for focal, mass in own.items()} for own in members]
        posteriors, roles = seatings.posterior(members, TYPES, templates, **settings)
        result = forceagg.classify(catalogue, objects)
        assert result.probability_exact
        assert chances_of(result) == approx(posteriors, abs=1e-9), seed
        for member, role in zip(result.members, roles, strict=True):
            # Under the unknown unit, a group's readings keep the weights that were reported.
            slack = 1e-9 + result.unknown_probability * groups
            assert member.stray_probability == approx(role.pop("stray"), abs=slack), seed
            assert member.role_probability == approx(max(role.values()), abs=slack), seed
            assert role[member.role] == approx(max(role.values()), abs=2 * slack), seed


@pytest.mark.parametrize("groups", [False, True], ids=["single objects", "groups"])
def test_the_approximate_path_says_so_and_is_exact_for_one_member(groups):
    approximated = 0
    for seed in range(60):
        catalogue, _, _, objects = random_case(seed, groups)
        exact, rough = (forceagg.classify(catalogue, objects, state_budget=n) for n in (10**6, 1))
        approximated += not (rough.probability_exact or rough.exact)
        slack = 1e-3 if len(objects) == 1 else 0.1
        assert chances_of(rough) == approx(chances_of(exact), abs=slack), seed
        for one, other in zip(rough.members, exact.members, strict=True):
            assert one.stray_probability == approx(other.stray_probability, abs=2 * slack), seed
    assert approximated > 30


@pytest.mark.parametrize("size", [1, 2, 5, 30, 200, 1000])
@pytest.mark.parametrize(
    "edge", [{}, {"seen": 1, "strays": 0, "unknown": 0}, {"seen": 0.001, "strays": 1}]
)
def test_probabilities_are_finite_and_sum_to_1(size, edge):
    templates = {"small": {"A": 4}, "wide": dict.fromkeys(TYPES, 8), "huge": {"A": 700, "B": 300}}
    level = {
        "name": "platoon",
        "templates": templates | {"any": {"A": {"min": 0, "max": 60}}},
        **edge,
    }
    catalogue = parse_catalogue(
        {"types": TYPES, "levels": [level], "method": {"selection": "probability"}}
    )
    random = Random(size)
    objects = {
        str(n): [
            [
                {
                    "types": random.choice("AAAAABBC"),
                    "mass": random.choice([1, 0.8]),
                    "count": 1 + (n == 3),
                }
            ]
        ]
        for n in range(size)
    }
    result = forceagg.classify(catalogue, objects, error_bound=0.2)
    assert sum(chances_of(result).values()) == approx(1, abs=1e-9)
    assert all(isfinite(own.role_probability + own.stray_probability) for own in result.members)


def test_a_large_unit_is_named_by_propagation():
    templates = {"x": {"A": 700, "B": 300}, "y": {"A": 600, "B": 400}}
    objects = {str(n): [[{"types": "AB"[n >= 600], "mass": 0.9}]] for n in range(850)}
    result = forceagg.classify(catalogue_of(TYPES, templates, selection="probability"), objects)
    assert (result.template, result.probability_exact) == ("x", False)


@pytest.mark.parametrize("name", ["softmax-and-stray", "hard-labels-and-stray"])
def test_four_tanks_and_a_truck_are_a_tank_platoon_with_a_stray(name):
    (result,) = forceagg.replay(SMALL, INPUTS / f"{name}.jsonl")
    assert (result.template, result.probability > 0.9) == ("tank-platoon", True)
    assert [own.object_id for own in result.members if own.stray_probability > 0.5] == ["v4"]
    assert [(own.types, own.seen, own.surplus) for own in result.slots] == [
        (["MBT"], 4, 0),
        (["TRUCK"], 1, 1),
    ]


def test_forty_tanks_are_of_no_template_but_up_to_forty_are_a_platoon():
    (result,) = forceagg.replay(SMALL, INPUTS / "forty-tanks.jsonl")
    assert (result.status, result.probability, result.unknown_probability) == (
        "unclassified",
        None,
        1,
    )
    vague = [[{"types": "MBT", "count": {"min": 1, "max": 40}, "mass": 0.9}]]
    assert forceagg.classify(SMALL, {"o": vague}).template == "tank-platoon"


def test_size_alone_names_no_unit_even_with_no_tie():
    lone = catalogue_of(["MBT", "IFV"], {"x": {"MBT": 3}}, selection="probability")
    for catalogue in (SMALL, lone):
        (result,) = forceagg.replay(catalogue, INPUTS / "no-evidence.jsonl")
        assert result.status == "ambiguous"
    assert result.ranking[0].probability > 0.9


def test_the_status_follows_min_probability_and_a_tie_is_ambiguous():
    tanks = {name: [[{"types": "A", "mass": 0.6}]] for name in "ab"}

    def status(templates, least):
        catalogue = catalogue_of(TYPES, templates, selection="probability", min_probability=least)
        return forceagg.classify(catalogue, tanks).status

    pair = {"x": {"A": 2}, "y": {"A": 3}}
    assert [status(pair, 0.5), status(pair, 0.9)] == ["classified", "ambiguous"]
    assert status({"x": {"A": 2}, "y": {"A": 2}}, 0.1) == "ambiguous"


def test_a_flexible_template_has_a_probability_but_no_fitness_or_mass():
    templates = {
        "fixed": {"A": 4},
        "ranged": {"B": {"min": 2, "max": 4}, "C": {"min": 0, "max": 1}},
    }
    objects = {name: [[{"types": "B", "mass": 0.9}]] for name in "abc"}
    for own in (templates, {"ranged": templates["ranged"]}):
        result = forceagg.classify(catalogue_of(TYPES, own, selection="probability"), objects)
        assert (result.template, result.fitness, result.mass) == ("ranged", None, None)
        assert [(s.asked, s.asked_max, s.seen, s.missing) for s in result.slots] == [
            (2, 4, 3, 0),
            (0, 1, 0, 0),
        ]
        assert [rank.fitness is None for rank in result.ranking] == [True, False][: len(own)]
        assert result.composition[0].types == ["B"]


def test_a_units_whole_uncertainty_goes_up_without_its_priors():
    feed = [report(name, ["MBT", "IFV"], 0.9) | {"cluster_id": "p"} for name in "abcd"]
    feed.append(assignment("p", "c", level="company"))
    data = tomllib.loads((INPUTS / "catalogue.toml").read_text()) | {
        "method": {"selection": "probability"}
    }
    data["levels"][0]["priors"] = {"tank-platoon": 9}
    data["levels"].append({"name": "company", "templates": {"mech": {"mech-platoon": 1}}})
    final = replayed(feed, parse_catalogue(data))
    assert final["platoon/p"]["probability"] == approx(0.9, abs=0.01)
    (member,) = final["company/c"]["members"]
    assert [own["mass"] for own in member["evidence"]] == approx([0.5, 0.5], abs=0.01)
    assert (member["role"], member["role_probability"] > 0.9) == ("mech-platoon", True)


@pytest.mark.parametrize(("repeats", "mbt", "ifv"), [("average", 0.54, 0.18), ("latest", 0, 0.72)])
def test_a_source_that_repeats_itself_has_one_voice_in_any_order(repeats, mbt, ifv):
    data = tomllib.loads((INPUTS / "catalogue.toml").read_text())
    data |= {"sources": {"camera": {"repeats": repeats}}, "method": {"reliability": 0.9}}
    frames = [
        report("o", "MBT" if n < 15 else "IFV", 0.8, n, source="Camera", time=START + n)
        for n in range(21)
    ]
    feed = [assignment("o", "a", time=START), *frames, retraction("o", 20, time=START + 30)]
    catalogue = parse_catalogue(data)
    final = replayed(feed, catalogue)
    believed = {
        own["types"][0]: own["mass"] for own in final["platoon/a"]["members"][0]["evidence"]
    }
    assert (believed.get("MBT", 0), believed["IFV"]) == approx((mbt, ifv))
    assert all(Player(catalogue).play(*shuffled(feed, seed)) == final for seed in range(3))
    (member,) = forceagg.classify(catalogue, {"o": frames[:20]}).members
    assert {own.types[0]: own.mass for own in member.evidence} == believed


def test_no_kernel_is_left_to_compile_after_the_warm_up():
    """An image with a read-only root could not store one."""
    from numba.core import event

    from forceagg.engine.warmup import warm_up

    warm_up()
    with event.install_recorder("numba:compile") as compiled:
        for seed, budget in zip(range(8), [1, 10**5] * 4, strict=True):
            catalogue, _, _, objects = random_case(seed, seed > 3)
            forceagg.classify(catalogue, objects, state_budget=budget)
        forceagg.classify(
            EXAMPLE, {str(n): [report("o", ["MBT", "SAM"][n % 2])] for n in range(300)}
        )
    assert compiled.buffer == []


@pytest.mark.parametrize("budget", [1, 10**5])
def test_a_batch_of_clusters_gives_the_bits_of_each_on_its_own(budget):
    from forceagg.engine.evidence.masses import MemberEvidence
    from forceagg.engine.probability.inference import _infer_one, infer_all
    from forceagg.engine.probability.tables import tables_of

    below, level = EXAMPLE.levels[:2]
    clusters = [
        [MemberEvidence(evidence, below.kinds) for evidence in vehicles(size, size).values()]
        for size in (4, 1, 9, 70, 2, 63, 5)
    ]
    priors = tables_of(level.population, 64).log_priors
    assert infer_all(level.population, clusters, budget) == [
        _infer_one(level.population, members, priors, budget, False) for members in clusters
    ]
