from random import Random

from pytest import approx

from forceagg.engine.evidence.dempster import Combination
from forceagg.engine.evidence.masses import IGNORANCE, discounted

A, B, C = ((0b10, 1 << bit) for bit in range(3))


def combined(reports):
    combination = Combination()
    for report in reports:
        combination.add(discounted(report.items()))
    return combination


def test_zadehs_example():
    evidence = combined([{A: 0.99, B: 0.01}, {C: 0.99, B: 0.01}]).evidence()
    assert (evidence.focals, evidence.masses) == ((B,), (1,))
    assert evidence.conflict == approx(0.9999, abs=1e-9)


def test_400_reports_for_each_side_balance():
    evidence = combined([{A: 0.9}] * 400 + [{B: 0.9}] * 400).evidence()
    assert dict(zip(evidence.focals, evidence.masses, strict=True)) == approx({A: 0.5, B: 0.5})


def test_total_conflict_is_ignorance_until_one_side_is_taken_back():
    combination = combined([{A: 1.0}, {B: 1.0}])
    assert combination.evidence()[:3] == ((IGNORANCE,), (1,), 1)
    combination.remove({B: 1.0})
    assert combination.evidence()[:3] == ((A,), (1,), 0)


def test_order_and_history_leave_no_trace():
    random = Random(1)

    def report():
        focals = [(random.randrange(2, 16, 2), random.randrange(1, 16)) for _ in range(2)]
        return {focal: random.uniform(0.05, 0.5) for focal in focals}

    for _ in range(100):
        kept, withdrawn = [report() for _ in range(5)], [report() for _ in range(3)]
        combination = combined(random.sample(kept + withdrawn, 8))
        for own in withdrawn:
            combination.remove(discounted(own.items()))
        assert combination.evidence() == combined(kept).evidence()


def test_discounting_moves_mass_to_ignorance_after_rounding_is_rescaled():
    assert discounted([(A, 0.505), (B, 0.505)], 0.8) == approx({A: 0.4, B: 0.4, IGNORANCE: 0.2})
