"""The short cut for a tracker's rows gives what the general reader gives."""

import json
from hashlib import blake2b
from itertools import product
from random import Random

from forceagg import InputError
from forceagg.contract.events import Arrival, TimeSource
from forceagg.contract.settings import InputSettings
from forceagg.formats.readers.native import NativeReader
from forceagg.formats.readers.tracker_rows import TrackerRowReader
from forceagg.formats.values.field_map import field_mapper
from tests.support.feeds import EXAMPLE, START

NAN = float("nan")
ARRIVAL = Arrival(START * 10**6, 7, TimeSource.RECORD, START * 10**6)
USUAL = {"object_id": "v", "label": "MBT", "confidence": 0.5}
OPTIONAL = {"cluster_id": "a", "source": "s", "time": START, "lat": 58.5, "lon": 14.5, "frame": 1}
NESTED = {"z": {}, "é": {"b": None, "a": 0.1}, "A": "\n", "": False}
ODD = {
    "object_id": [1, 2.0, -1, "-1", 2**64 - 1, "", None, NAN, "é", [1]],
    "label": ["armour", "mbt", "boat", "tank-platoon", 0, None, ["MBT"]],
    "confidence": [0, 0.0, 1, 1.005, 1.5, -0.1, "0.5", None, NAN],
    "cluster_id": [3, -1, "-1", None, NAN, "", [1]],
    "source": [1, None, NAN, ""],
    "time": ["2023-11-14T10:00:00Z", "2023-11-14T", 12.5, START + 999, None, NAN, "x"],
    "lat": [0.0, -0.0, 58, 91.0, -90.0, "58.5", None, NAN],
    "lon": [0.0, 181.0, -180.0, 14, None],
    "frame": [1e-7, 1e22, float("inf"), NAN, None, True, "é", {"b": [1], "a": NAN}, NESTED],
    "IFV": [0.3],
    "class": ["IFV"],
    "count": [2],
    "level": ["company"],
    "levl": ["company"],
    "report_id": ["r"],
    "revision": [2],
    "overridable": [True],
    "timestamp": [START - 5],
    "__deleted": ["true"],
}


def rows(seed, count):
    random = Random(seed)
    for _ in range(count):
        row = USUAL | {key: value for key, value in OPTIONAL.items() if random.random() < 0.8}
        for key in random.sample(sorted(ODD), random.randrange(3)):
            row[key] = random.choice(ODD[key])
        yield row


def test_it_gives_the_general_readers_events_or_leaves_the_row():
    mapper, taken = field_mapper(), 0
    short, general = (
        TrackerRowReader(EXAMPLE, InputSettings()),
        NativeReader(EXAMPLE, InputSettings(), mapper),
    )
    for row in rows(1, 5000):
        keys, warnings = mapper(tuple(row)), []
        if (events := short.read(row, keys, ARRIVAL)) is None:
            continue
        taken += 1
        read = general.assignment if keys.is_assignment else general.report
        try:
            expected = read(row, keys, ARRIVAL, warnings)
        except InputError as error:
            expected = error
        assert (repr(events), warnings) == (repr(expected), []), row
    assert 1000 < taken < 4000


def test_a_reports_id_is_the_hash_that_releases_have_stored():
    reader, mapper = TrackerRowReader(EXAMPLE, InputSettings()), field_mapper()
    for frame in ODD["frame"]:
        rest = {"lon": 14.5, "lat": 58.5, "Zé": 3, "frame": frame}
        row = USUAL | rest
        kept = {key: value for key, value in rest.items() if value is not None and value == value}
        text = f"None (None, 1.0) [(2, ('MBT',), 0.5)] {json.dumps(kept, sort_keys=True)}"
        report, _ = reader.read(row, mapper(tuple(row)), ARRIVAL)
        assert report.report_id == "#" + blake2b(text.encode(), digest_size=10).hexdigest()


def test_a_proposition_reads_the_same_by_the_short_cut():
    """The short cut takes only names that its reader has seen, so a first reading is without it."""

    def read(reader, row):
        try:
            return repr(reader.report(row, mapper(tuple(row)), ARRIVAL, []))
        except InputError as error:
            return str(error)

    for renames in ((), [("count", "mass")], [("label", "mass"), ("mass", "types")]):
        mapper = field_mapper(renames)
        seasoned = NativeReader(EXAMPLE, InputSettings(), mapper)
        for types, mass in product(["MBT", *ODD["label"]], [0.5, 1.0, "MBT", *ODD["confidence"]]):
            row = {"object_id": "v", "propositions": [{"types": types, "mass": mass}]}
            fresh = NativeReader(EXAMPLE, InputSettings(), mapper)
            assert read(fresh, row) == read(seasoned, row) == read(seasoned, row)
