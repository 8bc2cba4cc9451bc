import orjson
import pytest

from forceagg import InputError
from forceagg.web.unit_index import MAX_EVENTS, UnitIndex
from tests.support.feeds import Player, platoon

_PLAYER = Player()
_PLAYER.play(*platoon("a"))
RECORD = orjson.dumps(_PLAYER.records[-1][1])


def keys(changes):
    return sorted(own["key"] for own in changes["units"]), changes["removed"], changes["complete"]


def test_a_cursor_gives_only_what_has_changed():
    index = UnitIndex()
    for key in "abc":
        index.apply(key, RECORD)
    first = index.changes()
    index.apply("a", RECORD)
    index.apply("b", None)
    with pytest.raises(InputError):
        index.apply("c", b"no classification")
    assert keys(first) == (["a", "b", "c"], [], True)
    assert keys(index.changes(first["cursor"])) == (["a"], ["b"], False)
    assert keys(index.changes(index.changes()["cursor"])) == ([], [], False)


def test_a_cursor_that_is_foreign_odd_or_too_old_gives_everything():
    index = UnitIndex()
    index.apply("a", RECORD)
    old = index.changes()["cursor"]
    for number in range(10_001):
        index.apply(str(number), None)
    for cursor in (old, UnitIndex().changes()["cursor"], "x", old + "9" * 5000):
        assert keys(index.changes(cursor)) == (["a"], [], True)


def test_the_list_of_changes_is_bounded_and_newest_first():
    index = UnitIndex()
    for number in range(MAX_EVENTS + 5):
        index.apply(str(number), RECORD)
    index.apply("0", RECORD)
    index.apply("1", None)
    events = index.events()
    assert [(own["kind"], own["key"]) for own in events[:2]] == [("gone", "1"), ("new", "1004")]
    assert len(events) == MAX_EVENTS
