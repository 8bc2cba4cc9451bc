import pytest

from forceagg import InputError
from forceagg.contract.times import format_time, parse_duration, parse_time
from tests.support.feeds import Player, assignment, membership, replayed, report
from tests.support.refusals import REFUSED, proposing


@pytest.mark.parametrize(("message", "error"), REFUSED, ids=[error for _, error in REFUSED])
def test_a_bad_message_is_refused_with_its_field_and_cause(message, error):
    player = Player()
    with pytest.raises(InputError) as refusal:
        player.play(message)
    assert str(refusal.value).startswith(error)
    assert not any(player.replay.task.stats().objects.values())


@pytest.mark.parametrize(
    "variant",
    [
        proposing(types="\uff2d\uff22\uff34", count=[1, 2], mass=0.5),
        proposing(types=[" mbt "], count=[2, 1], mass=0.5),
        proposing(types="MBT", count={"min": "1", "max": 2.0}, mass="0.5"),
        proposing(types=["MBT", "mbt"], count=[1, 2], mass=0.5, colour="green"),
        proposing(types="MBT", count=[1, 2], mass=1) | {"reliability": 0.5, "time": None},
        {
            "Report_ID": 5,
            "OBJECT_ID": "o",
            "Propositions": [{"Types": "MBT", "Count": [1, 2], "Mass": 0.5}],
        },
    ],
)
def test_other_spellings_mean_the_same(variant):
    plain = proposing(types="MBT", count=[1, 2], mass=0.5)
    assert replayed([variant, assignment("o", "a")]) == replayed(
        [plain, membership("a", "o", level="PLATOON")]
    )


def test_a_sum_up_to_1_01_is_rescaled():
    message = report("o") | {
        "propositions": [{"types": own, "mass": 0.505} for own in ("MBT", "IFV")]
    }
    (member,) = replayed([message, assignment("o", "a")])["platoon/a"]["members"]
    assert [belief["mass"] for belief in member["evidence"]] == [0.5, 0.5]


@pytest.mark.parametrize(
    "value",
    [
        "2026-03-01T10:00:00Z",
        "2026-03-01 10:00",
        "2026-03-01T12:00+02:00",
        1772359200,
        "1772359200000",
    ],
)
def test_forms_of_one_time(value):
    assert format_time(parse_time(value)) == "2026-03-01T10:00:00Z"


def test_durations():
    assert [parse_duration(own) for own in ("500ms", 90, "10m", "1.5H", "7d")] == [
        0.5,
        90,
        600,
        5400,
        604800,
    ]
