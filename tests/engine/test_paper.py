"""The worked example of the paper, and the reference cases."""

import json
from fractions import Fraction

import pytest

import forceagg
from tests.support import oracle
from tests.support.clusters import catalogue_of, near, scores_of

TYPES, TEMPLATES = ["MBT", "APC"], {"T1": {"MBT": 4}, "T2": {"APC": 3}}
FIRST = [{"count": 2, "types": "MBT", "mass": 0.5}, {"count": 2, "types": TYPES, "mass": 0.3}]
SECOND = [{"count": [1, 2], "types": TYPES, "mass": 0.6}]
MEMBERS = [oracle.masses_of(own, TYPES) for own in (FIRST, SECOND)]


def test_the_example_gives_the_papers_fitness_mass_and_equation_24():
    result = forceagg.classify(catalogue_of(TYPES, TEMPLATES), {"o1": [FIRST], "o2": [SECOND]})
    assert (result.template, result.fitness, result.mass) == ("T1", 0.625, 0.75)
    assert scores_of(result) == ({"T1": 0.625, "T2": 0.5}, {"T1": 0.75, "T2": 0.25})
    assert (result.exact, result.error_bound, result.unexplained_mass) == (True, 0, 0)
    parts = [(own.types, [(n.count, n.mass) for n in own.counts]) for own in result.composition]
    assert parts == [
        (["MBT"], [([0], 0.5), ([2], 0.5)]),
        (TYPES, [([0], 0.28), ([1, 2], 0.42), ([2], 0.12), ([3, 4], 0.18)]),
    ]


def test_the_oracle_gives_equation_23_and_tables_1_to_4():
    found = list(oracle.hypotheses(MEMBERS))
    assert [100 * mass for _, mass in found] == [30, 20, 18, 12, 12, 8]
    theta, views = (range(3), frozenset(TYPES)), oracle.subsets(TYPES)
    counts = [[oracle.supported([f or theta for f in own], x) for x in views] for own, _ in found]
    assert counts == [
        [{2}, {0}, {3, 4}],
        [{2}, {0}, {2, 3, 4}],
        [{0}, {0}, {3, 4}],
        [{0}, {0}, {2, 3, 4}],
        [{0}, {0}, {1, 2, 3, 4}],
        [{0}, {0}, {0, 1, 2, 3, 4}],
    ]
    tables = {
        name: [
            [oracle.view_fitness(n, own, x) for n, x in zip(row, views, strict=True)]
            for row in counts
        ]
        for name, own in TEMPLATES.items()
    }
    assert tables == {"T1": [[Fraction(1, 2), 1, 1]] * 2 + [[0, 1, 1]] * 4, "T2": [[1, 0, 1]] * 6}


@pytest.mark.parametrize("row", range(6))
def test_each_hypothesis_alone_gives_its_row_of_table_5(row):
    first = [FIRST[row // 2] | {"mass": 1}] if row < 4 else []
    second = [SECOND[0] | {"mass": 1}] if row % 2 == 0 else []
    catalogue = catalogue_of(TYPES, TEMPLATES, theta_max=2)
    fitness, _ = scores_of(forceagg.classify(catalogue, {"o1": [first], "o2": [second]}))
    assert fitness == {"T1": 0.75 if row < 2 else 0.5, "T2": 0.5}


def test_the_reference_cases_hold(shared):
    cases = json.loads((shared / "cases.json").read_text())
    assert len(cases) == 200
    for case in cases:
        result = forceagg.classify(catalogue_of(case["types"], case["templates"]), case["objects"])
        expected = case["expected"]
        assert scores_of(result) == (near(expected["fitness"]), near(expected["mass"]))
        assert {own.object_id: own.conflict for own in result.members} == near(expected["conflict"])
