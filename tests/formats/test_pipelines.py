"""The files in tests/data/pipelines are invented, in the shapes that public tools write."""

import tomllib

import pytest
from pytest import approx

from forceagg import parse_catalogue
from tests.support import DATA

MEMBERS = "members-1-to-4.jsonl"
TRACKED = {"fields": {"object_id": "track_id"}}
HERE, NOON = (
    {"lat": approx(58.4025, abs=1e-5), "lon": approx(14.0025, abs=1e-5)},
    "2026-03-01T10:00:00Z",
)
BY_CAMERA = [{"cluster_id": "a", "members": [f"cam-1/{n}" for n in range(1, 5)]}]
COLUMNS = ["frame", "object_id", "x", "y", "w", "h", "score", "category", "cut", "hidden"]


def near(lat, lon):
    return {"lat": approx(lat, abs=1e-5), "lon": approx(lon, abs=1e-5)}


@pytest.mark.parametrize(
    ("feeds", "mapping", "position", "time"),
    [
        (["control.csv"], None, HERE, NOON),
        (["ogr-wkt.csv"], None, HERE, None),
        (["ogr-xy.csv"], {"fields": {"lat": "Y", "lon": "X"}}, HERE, None),
        (["spot-report-mgrs-dtg.csv"], None, near(58.39611, 13.99494), NOON),
        (["confidence-0-to-100.csv"], {"confidence_scale": 100}, None, None),
        (["avro-json-unions.jsonl"], None, HERE, None),
        (["dms-coordinates.csv"], None, near(58.40069, 14.00069), None),
        (["deepstream-full.jsonl", BY_CAMERA], {"format": "deepstream"}, HERE, NOON),
        (["deepstream-minimal.jsonl", BY_CAMERA], {"format": "deepstream"}, None, NOON),
        (
            ["deepstream-full.jsonl", MEMBERS],
            {"format": "deepstream", "fields": {"object_id": "object.id"}},
            HERE,
            NOON,
        ),
        (
            ["deepstream-minimal.jsonl", MEMBERS],
            {"format": "deepstream", "fields": {"object_id": "id"}},
            None,
            NOON,
        ),
        (
            ["deepstream-full.jsonl", BY_CAMERA],
            {
                "fields": {
                    "object_id": "{sensor.id}/{object.id}",
                    "label": "object.vehicle.type",
                    "confidence": "object.vehicle.confidence",
                    "position": "object.location",
                }
            },
            HERE,
            NOON,
        ),
        (
            ["deepstream-coasting-confidence.jsonl", MEMBERS],
            None,
            near(58.4125, 14.0025),
            "2026-03-01T10:00:05Z",
        ),
        (
            ["roboflow-predictions.jsonl", MEMBERS],
            {"each": "predictions", "fields": {"object_id": "tracker_id"}},
            None,
            None,
        ),
        (["geojson-points-as-qgis.geojson"], None, HERE, None),
        (["cot-events.xml", MEMBERS], None, HERE, NOON),
        (["cot-events.xml", MEMBERS], {"format": "cot", "source": "tak"}, HERE, NOON),
        (["visdrone-no-header.txt", MEMBERS], {"columns": COLUMNS}, None, None),
        (["tile-column.csv"], None, None, None),
        (["excel-local-dates.csv"], None, None, "2026-03-13T10:00:00Z"),
        (
            ["excel-local-dates.csv"],
            {"time_zone": "Europe/Stockholm"},
            None,
            "2026-03-13T09:00:00Z",
        ),
        (["date-and-time-columns.csv"], None, None, NOON),
    ],
)
def test_a_tank_platoon_is_read_with_no_complaint(run, feeds, mapping, position, time):
    done = run(*feeds, mapping=mapping)
    assert (done.names, done.failed, done.said) == ({"a": "tank-platoon"}, False, "")
    unit = done.units["a"]
    assert (unit["member_count"], unit["position"], unit["time"]) == (4, position, time)


@pytest.mark.parametrize(
    ("feed", "field", "warning"),
    [
        ("two-cameras-same-ids.csv", "object_id=track_id", "'1' jumps 56 km in 1 s"),
        ("two-cameras-same-ids.csv", "object_id=track_id", "object_id={source}/{track_id}"),
        ("tracker-restart.csv", "object_id=track_id", "one id may stand for two vehicles"),
        ("null-island.csv", (), "a position of 0,0"),
        ("excel-serial-time.csv", (), 'set time_format = "excel"'),
        ("date-and-hhmm-columns.csv", (), "time reads as 1970"),
        ("video-seconds-time.csv", (), "time reads as 1970"),
        ("arcgis-objectid-is-row-number.csv", (), "--field object_id=TRACK_ID"),
        ("weak-on-every-frame.csv", "object_id=track_id", 'repeats = "average"'),
        ("ogr-xy.csv", (), "--field lon=X --field lat=Y"),
        ("control.csv", "source=camera.id", "source is mapped to 'camera.id', which no row has"),
        ("control.csv", "source=camera", "source is mapped to 'camera', which no row has"),
    ],
)
def test_what_looks_wrong_gets_one_line_with_its_remedy(run, feed, field, warning):
    done = run(feed, field=field)
    (line,) = done.said.splitlines()
    assert warning in line
    assert not done.failed


@pytest.mark.parametrize(
    ("feeds", "settings", "cause"),
    [
        (["confidence-0-to-100.csv"], {}, "confidence-0-to-100.csv:2: confidence: must be"),
        (["confidence-0-to-100.csv"], {}, "confidence_scale = 100"),
        (["deepstream-untracked-id.jsonl"], {}, "no id (a tracker's -1 or 2^64-1) is skipped (4"),
        (["deepstream-full.jsonl"], {}, "give --report-format deepstream"),
        (["deepstream-minimal.jsonl"], {}, "give --report-format deepstream"),
        (["roboflow-predictions.jsonl"], {}, "set each = 'predictions'"),
        (["visdrone-no-header.txt"], {}, "list its columns in --inputs"),
        ([MEMBERS], {}, "no message has a label"),
        (
            ["ultralytics-coco-persons.jsonl", MEMBERS],
            {"field": "object_id=track_id"},
            "name: unknown type 'person'",
        ),
        (
            ["ultralytics-coco-persons.jsonl", MEMBERS],
            {"field": "object_id=track_id,label=name"},
            "name: unknown type 'person'",
        ),
        (
            ["ultralytics-coco-persons.jsonl", MEMBERS],
            {"mapping": TRACKED | {"foreign_labels": "skip"}},
            "the foreign label 'person' is skipped (4 times)",
        ),
    ],
)
def test_a_run_that_uses_no_evidence_fails_and_says_why(run, feeds, settings, cause):
    done = run(*feeds, **settings)
    assert (done.units, done.failed) == ({}, True)
    assert cause in done.said
    assert "no evidence was used" in done.said


@pytest.mark.parametrize("form", ["mapping", "field"])
def test_a_template_keeps_two_cameras_apart(run, form):
    fields = {"object_id": "{source}/{track_id}"}
    done = run(
        "two-cameras-same-ids.csv", **{form: fields if form == "field" else {"fields": fields}}
    )
    assert (done.names, done.said) == ({"north": "tank-platoon", "south": "mech-platoon"}, "")


def test_two_cameras_are_noticed_with_no_positions_too(run):
    rows = (DATA / "pipelines/two-cameras-same-ids.csv").read_text().replace("lat,lon", "a,b")
    assert "'1' is MBT to 'cam-n' and IFV to 'cam-s'" in run(rows, mapping=TRACKED).said


def test_a_timestamp_orders_the_rows(run):
    (unit,) = run("timestamp-out-of-order.csv").units.values()
    assert (unit["cluster_id"], unit["time"]) == ("new", "2026-03-01T10:10:00Z")
    assert unit["position"] == near(58.5025, 14.0025)


def test_null_island_moves_nothing(run):
    assert run("null-island.csv").units["a"]["position"] == HERE


def test_excels_serial_numbers_expire_in_their_order(run):
    done = run("excel-serial-time.csv", mapping={"time_format": "excel"}, expire_after="1h")
    assert {name: unit["time"] for name, unit in done.units.items()} == {
        "b": "2026-03-03T10:00:00Z"
    }


def test_a_date_and_a_time_are_joined_by_a_template(run):
    mapping = {"time_format": "%Y-%m-%d %H%M", "fields": {"time": "{date} {time}"}}
    done = run("date-and-hhmm-columns.csv", mapping=mapping)
    assert ([*done.units], done.units["new"]["time"]) == (["new"], "2026-03-02T00:10:00Z")


@pytest.mark.parametrize(
    ("feeds", "mapping", "said"),
    [
        (["debezium-deleted-flag.jsonl"], None, ""),
        (["debezium-envelope.jsonl"], None, ""),
        (["count-is-frames-seen.csv"], TRACKED | {"ignore": ["count"]}, ""),
        (["foreign-classes-two-topics.jsonl", MEMBERS], {"foreign_labels": "skip"}, "(2 times)"),
    ],
)
def test_a_section_of_two_is_left(run, feeds, mapping, said):
    done = run(*feeds, mapping=mapping)
    assert (done.names, done.failed) == ({"a": "tank-section"}, False)
    assert [own["object_id"] for own in done.units["a"]["members"]] == ["1", "2"]
    assert said in done.said if said else not done.said


def test_the_mapped_id_wins_over_arcgis_row_number(run):
    done = run("arcgis-objectid-is-row-number.csv", field="object_id=TRACK_ID")
    assert (done.names, done.said) == ({"a": "tank-section"}, "")


def test_untracked_detections_are_skipped_unless_the_mapping_refuses_them(run):
    done = run("ultralytics-some-untracked.jsonl", MEMBERS, mapping=TRACKED)
    assert (done.names, done.failed) == ({"a": "tank-platoon"}, False)
    assert "a detection with no id is skipped" in done.said
    refusing = TRACKED | {"missing_ids": "refuse"}
    assert run("ultralytics-some-untracked.jsonl", MEMBERS, mapping=refusing).failed


def test_frames_that_are_averaged_are_no_certainty(run):
    data = tomllib.loads((DATA / "pipelines/catalogue.toml").read_text())
    data["method"]["repeats"] = "average"
    done = run("weak-on-every-frame.csv", mapping=TRACKED, catalogue=parse_catalogue(data))
    assert (done.units["a"]["ranking"][0]["probability"], done.said) == (
        approx(0.874, abs=1e-3),
        "",
    )
