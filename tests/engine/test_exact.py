"""The exact path against the oracle, on random clusters."""

from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import forceagg
from tests.support import oracle
from tests.support.clusters import catalogue_of, near, scores_of

TYPES = ["A", "B", "C", "D"]
_kinds = st.sampled_from(TYPES)
_templates = st.lists(
    st.dictionaries(_kinds, st.integers(1, 4), min_size=1), min_size=1, max_size=3
)
_intervals = st.builds(lambda low, more: list(range(low, low + more)), *[st.integers(1, 3)] * 2)
_any_counts = st.lists(st.integers(1, 6), min_size=1, max_size=3, unique=True)


@st.composite
def _reports(draw, counts):
    tenths = draw(st.lists(st.integers(1, 5), max_size=2))
    types = st.lists(_kinds, min_size=1, unique=True)
    return [{"count": draw(counts), "types": draw(types), "mass": own / 10} for own in tenths]


def _clusters(counts):
    return st.lists(st.lists(_reports(counts), min_size=1, max_size=2), min_size=1, max_size=3)


def _check(templates, cluster, theta_max, selection):
    templates = {f"T{number}": own for number, own in enumerate(templates)}
    catalogue = catalogue_of(TYPES, templates, theta_max=theta_max, selection=selection)
    result = forceagg.classify(catalogue, {str(n): own for n, own in enumerate(cluster)})
    fused = [oracle.precombine(oracle.masses_of(r, TYPES) for r in own) for own in cluster]
    members = [masses for masses, _ in fused]
    fitness, mass, unexplained = oracle.score(members, TYPES, templates, theta_max)
    assert result.exact
    assert scores_of(result) == (near(fitness), near(mass))
    assert result.unexplained_mass == approx(float(unexplained), abs=1e-9)
    assert [own.conflict for own in result.members] == approx([float(own) for _, own in fused])
    parts = {
        frozenset(part.types): {frozenset(own.count): own.mass for own in part.counts}
        for part in result.composition
    }
    assert parts == {types: near(own) for types, own in oracle.composition(members).items()}
    winners = oracle.winners(fitness, mass, selection == "weighted")
    assert result.status == {0: "unclassified", 1: "classified"}.get(len(winners), "ambiguous")
    assert result.template == (winners[0] if len(winners) == 1 else None)


_method = st.none() | st.integers(0, 4), st.sampled_from(["fitness", "weighted"])


@settings(max_examples=200)
@given(_templates, _clusters(_intervals), *_method)
def test_interval_counts_agree_with_the_oracle(templates, cluster, theta_max, selection):
    _check(templates, cluster, theta_max, selection)


@settings(max_examples=300)
@given(_templates, _clusters(_any_counts), *_method)
def test_gapped_counts_agree_with_the_oracle(templates, cluster, theta_max, selection):
    _check(templates, cluster, theta_max, selection)


def test_types_beyond_one_machine_word_score_as_the_first_do():
    types = [f"t{number}" for number in range(200)]

    def result(a, b, c):
        catalogue = catalogue_of(types, {"x": {a: 2, b: 1}, "y": {b: 2, c: 2}})
        reports = [[{"types": own, "mass": 0.6, "count": [1, 3]}] for own in ([a], [a, b], [b, c])]
        return scores_of(forceagg.classify(catalogue, {str(n): [r] for n, r in enumerate(reports)}))

    assert result("t199", "t64", "t130") == result("t0", "t1", "t2")
