import pytest

import forceagg
from forceagg.engine.selection import Selection, select
from tests.support.clusters import catalogue_of


@pytest.mark.parametrize(
    ("fitness", "mass", "rule", "status", "winners"),
    [
        ([0.5, 0.6], [0.9, 0.1], "fitness", "classified", [1]),
        ([0.5, 0.6], [0.9, 0.1], "weighted", "classified", [0]),
        ([0.5 + 1e-12, 0.5], [0.1, 0.2], "fitness", "classified", [1]),
        ([0.5, 0.5], [1e-12, 2e-12], "fitness", "classified", [1]),
        ([0.5, 0.5, 0.4], [0.2, 0.2, 0.6], "fitness", "ambiguous", [0, 1]),
        ([0.5, 0.5, 0.4], [0.0, 0.0, 0.6], "fitness", "unclassified", []),
    ],
)
def test_selection(fitness, mass, rule, status, winners):
    decision = select(fitness, mass, Selection(rule))
    assert (decision.status, decision.winners) == (status, winners)


def test_slots_seat_vague_members_where_there_is_room():
    catalogue = catalogue_of(list("ABCD"), {"x": {"A": 1, "B": 1, "C": 2}})
    seen = [["A", "B"], ["A", "D"], ["C"], ["D"]]
    objects = {str(n): [[{"types": own, "mass": 0.9}]] for n, own in enumerate(seen)}
    slots = forceagg.classify(catalogue, objects).slots
    assert [tuple(slot.model_dump(exclude_none=True).values()) for slot in slots] == [
        (["A"], 1, 1, 0, 0),
        (["B"], 1, 1, 0, 0),
        (["C"], 2, 1, 1, 0),
        (["D"], 0, 1, 0, 1),
    ]
