"""Messages that must be refused, each with the start of its error."""

from tests.support.feeds import assignment, encoded, membership, report


def proposing(**fields):
    return report("o") | {"propositions": [fields]}


def _raw_mass(text):
    return encoded(report("o", mass=0.125)).replace(b"0.125", text)


_FIRST = "propositions[0]"
REFUSED = [
    (b'{"report_id": ', "message: is not JSON"),
    (b"\xff\x01\x02", "message: byte 0xff"),
    (b"[1]", "message: must be a JSON object, not a single value"),
    (b'{"a":' * 5000 + b"1" + b"}" * 5000, "message: is nested more than 32 deep"),
    (report("o", note="x" * 600_000), "message: is 6000"),
    (report("o", "MTB"), f"{_FIRST}.types: unknown type 'MTB'; did you mean 'MBT'?"),
    (report("o", "tank-platoon"), f"{_FIRST}.types: 'tank-platoon' is of level 'platoon'"),
    (report("o", []), f"{_FIRST}.types: must not be empty"),
    (report("o", mass=-0.1), f"{_FIRST}.mass: must be a number from 0 to 1, not -0.1"),
    (report("o", mass=True), f"{_FIRST}.mass: must be a number from 0 to 1, not True"),
    (_raw_mass(b"NaN"), f"{_FIRST}.mass: must be a number from 0 to 1, not nan"),
    (_raw_mass(b"1e999"), f"{_FIRST}.mass: must be a number from 0 to 1, not inf"),
    (
        report("o") | {"propositions": [{"mass": 0.51}] * 2},
        "propositions: each mass is a share of 1, but they sum to 1.02",
    ),
    (
        report("o") | {"propositions": [{"mass": 0}] * 257},
        "propositions: has 257 items; the limit is 256",
    ),
    (report("o") | {"propositions": None}, "propositions: is required"),
    (proposing(types="MBT"), f"{_FIRST}.mass: is required"),
    (proposing(mass=1, count=0), f"{_FIRST}.count: must be at least 1, not 0"),
    (proposing(mass=1, count=[]), f"{_FIRST}.count: must not be empty"),
    (proposing(mass=1, count=1.5), f"{_FIRST}.count: must be a whole number"),
    (
        proposing(mass=1, count={"min": 1, "max": 10**9}),
        f"{_FIRST}.count: is 1000000000; the limit",
    ),
    (proposing(mass=1, count={"min": 3, "max": 2}), f"{_FIRST}.count: min 3 is above max 2"),
    (proposing(mass=1, typs="MBT"), f"{_FIRST}.typs: unknown field; did you mean 'types'?"),
    (proposing(mass=1, counts=2), f"{_FIRST}.counts: unknown field; did you mean 'count'?"),
    (report("o" * 257), "object_id: has 257 characters; the limit is 256"),
    (report(" "), "object_id: must not be blank"),
    (report(1.5), "object_id: must be text or an integer"),
    (report("o", time="Monday"), "time: must be ISO 8601"),
    (report("o", time="03/01/2026"), "time: the day and the month of '03/01/2026' could be"),
    (report("o", tmie="2026-03-01T10:00:00Z"), "tmie: unknown field; did you mean 'time'?"),
    (proposing(mass=0.5, count="3-4"), "propositions[0].count: '3-4' is a range; write it as"),
    (report("o", time="20260301"), "time: '20260301' could be a date or Unix time"),
    (report("o", time="2999-01-01"), "time: 2999-01-01T00:00:00Z is more than 300 s in the future"),
    (report("o", revision=-1), "revision: must be at least 0"),
    (report("o", reliability=2), "reliability: must be a number from 0 to 1"),
    (
        assignment("o", "a", level="platon"),
        "level: unknown level 'platon'; did you mean 'platoon'?",
    ),
    (assignment("o", "a", object_level="company"), "object_level: 'company' must be lower"),
    (assignment("o", "a", members=["p"]), "members: stands in place of object_id"),
    (membership(None, "ab"), "cluster_id: must name the cluster"),
    (membership("a", range(10_001)), "members: has 10001 items; the limit is 10000"),
    ({"cluster_id": "a"}, "object_id: is required"),
]
