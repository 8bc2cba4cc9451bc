import orjson

from forceagg.web.unit_index import Board
from tests.support.feeds import Player, platoon

_PLAYER = Player()
_PLAYER.play(*platoon("a"))
RECORD = orjson.dumps(_PLAYER.records[-1][1])


def keys(changes):
    return sorted(own["key"] for own in changes["units"]), changes["removed"], changes["complete"]


def test_a_cursor_gives_only_what_has_changed():
    board = Board()
    for key in "abc":
        board.apply(key, RECORD)
    first = board.changes()
    board.apply("a", RECORD)
    board.apply("b", None)
    board.apply("c", b"no classification")
    assert keys(first) == (["a", "b", "c"], [], True)
    assert keys(board.changes(first["cursor"])) == (["a"], ["b"], False)
    assert keys(board.changes(board.changes()["cursor"])) == ([], [], False)


def test_a_cursor_that_is_foreign_odd_or_too_old_gives_everything():
    board = Board()
    board.apply("a", RECORD)
    old = board.changes()["cursor"]
    for number in range(10_001):
        board.apply(str(number), None)
    for cursor in (old, Board().changes()["cursor"], "x", old + "9" * 5000):
        assert keys(board.changes(cursor)) == (["a"], [], True)
