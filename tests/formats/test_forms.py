"""One feed, in whatever form it is written, gives the same classifications."""

import gzip
import json
import struct
import tomllib
import warnings
from base64 import b64encode
from random import Random

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import forceagg
from forceagg import InputError, load_catalogue, parse_catalogue
from forceagg.formats import long_rows
from forceagg.formats.addressing import Addresser
from forceagg.formats.feeds import read_feeds
from tests.support import DATA
from tests.support.feeds import START, Player, as_lines, assignment, encoded, report, roster

INPUTS = DATA / "inputs"
SMALL = load_catalogue(INPUTS / "catalogue.toml")
TYPES = ["MBT", "IFV", "SPG", "TRUCK", "FUEL"]
NUMBERED = parse_catalogue(
    tomllib.loads((INPUTS / "catalogue.toml").read_text())
    | {"groups": {str(number): [name] for number, name in enumerate(TYPES)}}
)


@pytest.fixture
def replay(tmp_path):
    def replay(content, catalogue=NUMBERED, **settings):
        path = tmp_path / "feed"
        if isinstance(content, list):
            content = as_lines(content)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = forceagg.replay(catalogue, path, **settings)
        return results, [str(own.message).removeprefix("forceagg: ") for own in caught]

    replay.path = tmp_path / "feed"
    return replay


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "cluster", "members"),
    [
        ("report-with-cluster.jsonl", "a", 4),
        ("detector-rows.jsonl", "0", 4),
        ("label-in-proposition.jsonl", "a", 4),
        ("class-numbers.jsonl", "a", 4),
        ("pandas-floats.jsonl", "3", 4),
        ("long.csv", "a", 4),
        ("wide.csv", "a", 4),
        ("noise.jsonl", "0", 4),
        ("sapient-position-only.jsonl", "a", 4),
        ("sapient-foreign-class.jsonl", "a", 4),
        ("sapient-lost.jsonl", "a", 3),
    ],
)
def test_each_small_case_is_a_tank_platoon(name, cluster, members):
    form = "sapient" if "sapient" in name else "native"
    (result,) = forceagg.replay(SMALL, INPUTS / name, report_format=form)
    assert (result.cluster_id, result.template, result.member_count) == (
        cluster,
        "tank-platoon",
        members,
    )
    assert result.fitness == (0.95 if members == 4 else 0.7125)
    believed = {own.types[0]: own.mass for own in result.members[0].evidence}
    assert believed == {"MBT": 0.9} | ({"IFV": 0.1} if name == "wide.csv" else {})
    assert "pandas" not in name or result.time == "2026-03-01T10:00:00Z"


def test_ids_that_never_meet_are_shown_side_by_side(replay):
    results, (warning,) = replay((INPUTS / "ids-never-meet.jsonl").read_bytes())
    assert (results, "object 'v0'" in warning, "object 'V0'" in warning) == ([], True, True)
    assert "1 reported but never assigned" in replay([report("v")])[1][0]


def sightings(seed):
    random = Random(seed)
    return [
        {
            "object_id": number // 2,
            "cluster_id": number // 8,
            "report_id": f"Zürich{number}",
            "time": START + number,
            "lat": random.randint(0, 80) + 0.25,
            "lon": random.randint(-170, 170) + 0.5,
            "scores": {
                own: random.randint(1, 49) / 100
                for own in random.sample(TYPES, random.randint(1, 2))
            },
        }
        for number in range(24)
    ]


def rest(row, *dropped):
    return {key: value for key, value in row.items() if key not in ("scores", *dropped)}


def native(rows, label="types", score="mass", name=str):
    return [
        message
        for row in rows
        for message in (
            assignment(str(row["object_id"]), str(row["cluster_id"]), time=row["time"]),
            rest(row, "cluster_id", "lat", "lon")
            | {"position": {"lat": row["lat"], "lon": row["lon"]}}
            | {"propositions": [{label: name(k), score: v} for k, v in row["scores"].items()]},
        )
    ]


def long(rows):
    return pd.DataFrame(
        [
            rest(row) | {"label": k, "confidence": v}
            for row in rows
            for k, v in row["scores"].items()
        ]
    )


def wide(rows):
    return pd.DataFrame([rest(row) | row["scores"] for row in rows])


FORMS = {
    "scores": lambda rows: rows,
    "no report ids": lambda rows: (
        [rest(row, "report_id") | {"scores": row["scores"]} for row in rows] * 2
    ),
    "softmax vectors": lambda rows: [
        row | {"scores": [row["scores"].get(k, 0) for k in TYPES]} for row in rows
    ],
    "class_name, score": lambda rows: native(rows, "class_name", "score"),
    "category_id, probability": lambda rows: native(
        rows, "category_id", "probability", TYPES.index
    ),
    "microseconds": lambda rows: [row | {"time": row["time"] * 10**6} for row in rows],
    "pandas lines": lambda rows: (
        wide(rows).astype({"cluster_id": float}).to_json(orient="records", lines=True)
    ),
    "NaN": lambda rows: "\n".join(map(json.dumps, wide(rows).to_dict("records"))),
    "long": lambda rows: long(rows).to_csv(),
    "long, melted": lambda rows: long(rows).sort_values("label").to_csv(sep="\t", index=False),
    "wide": lambda rows: wide(rows).astype({"object_id": float}).to_csv(sep="|"),
    "Excel in Europe": lambda rows: (
        "Sightings, March;;\r\n;;\r\n"
        + long(rows).to_csv(sep=";", decimal=",", index=False).replace("object_id", "Object ID")
        + ";;;\r\n"
    ).encode("cp1252"),
    "Unicode text": lambda rows: wide(rows).to_csv(sep="\t").encode("utf-16"),
    "two files joined": lambda rows: b"".join(
        long(own).to_csv(index=False).encode("utf-8-sig") for own in (rows[:9], rows[9:])
    ),
    "gzip": lambda rows: gzip.compress(long(rows).to_csv().encode()),
    "Connect": lambda rows: [{"schema": {"type": "struct"}, "payload": row} for row in rows],
    "CloudEvents": lambda rows: [
        {"specversion": "1.0", "type": "seen", "id": "1", "data": row} for row in rows
    ],
    "base64": lambda rows: [
        {"specversion": "1.0", "data_base64": b64encode(encoded(row)).decode()} for row in rows
    ],
    "encoded twice": lambda rows: "\n".join(json.dumps(json.dumps(row)) for row in rows),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same_through_replay_and_send(replay, form):
    for seed in range(3):
        rows = sightings(seed)
        expected, _ = replay(native(rows))
        found, warned = replay(FORMS[form](rows))
        assert found == expected != []
        assert len(warned) == (form == "Excel in Europe")
        entries = read_feeds([str(replay.path)], len)
        letters = [letter for entry in entries for letter in Addresser().letters(entry.content)]
        assert forceagg.replay(NUMBERED, [letter.value for letter in letters]) == expected


@pytest.mark.parametrize(
    "wrap",
    [
        lambda rows: [b"\0" + struct.pack(">i", 7) + encoded(row) for row in rows],
        lambda rows: [json.dumps(rows)],
        lambda rows: [as_lines(rows)],
        lambda rows: [
            b"\0\0\0\0\1" + json.dumps({"schema": None, "payload": json.dumps(rows)}).encode()
        ],
        lambda rows: wide(rows).astype({"cluster_id": "Int64", "IFV": "Float64"}),
        lambda rows: (
            wide(rows)
            .assign(time=lambda own: pd.to_datetime(own.time, unit="s"))
            .to_dict("records")
        ),
        lambda rows: [
            row | {"object_id": np.int64(row["object_id"]), "time": np.datetime64(row["time"], "s")}
            for row in rows
        ],
    ],
)
def test_records_and_data_frames_give_the_same(wrap):
    rows = sightings(9)
    assert forceagg.replay(SMALL, wrap(rows)) == forceagg.replay(SMALL, native(rows))


def test_the_library_takes_numpy_values_in_a_report():
    rows = {
        np.int64(n): [{"label": np.int64(0), "confidence": np.float32(0.9), "time": np.nan}]
        for n in range(4)
    }
    result = forceagg.classify(SMALL, rows)
    assert (result.fitness, result.members[0].object_id) == (0.95, "0")


def test_any_field_can_be_renamed(replay):
    rows, names = (
        sightings(1),
        {"object_id": "track", "label": "what", "confidence": "p", "cluster_id": "group"},
    )
    expected, table = replay(native(rows))[0], long(rows).rename(columns=names).to_csv()
    assert replay(table, field=names)[0] == expected
    addresser = Addresser(names.items())
    entries = read_feeds([str(replay.path)], len, names.items())
    sent = [letter.value for entry in entries for letter in addresser.letters(entry.content)]
    assert forceagg.replay(SMALL, sent) == expected
    with pytest.raises(InputError, match=r"has no object_id column.*--field object_id="):
        replay(table)


ROW = {"object_id": "o", "cluster_id": "a"}


@pytest.mark.parametrize(
    ("message", "warning", "believed"),
    [
        (report("o", cluster_id=[1]), "cluster_id: must be text", 0.9),
        (report("o", cluster_id="b", level="brigade"), "level: unknown level 'brigade'", 0.9),
        (report("o", position="north"), "position: must be such as", 0.9),
        (
            report("o", position={"lat": 91, "lon": 0}),
            "position.lat: must be a number from -90",
            0.9,
        ),
        (report("o", position={"x": 1, "y": 0}), "position.lat: must be a number", 0.9),
        (report("o", label=[[]], scores=5), None, 0.9),
        (
            report("o") | {"propositions": [{"label": "boat", "mass": 0.8}]},
            "unknown type 'boat'",
            0.5,
        ),
        (report("o") | {"propositions": [{"kind": "MBT", "mass": 0.8}]}, "--field label=kind", 0.5),
        (ROW | {"label": "boat", "confidence": 0.8}, "label: unknown type 'boat'", 0.5),
        (ROW | {"label": "MBT", "confidence": 80}, "confidence: must be a number from 0 to 1", 0.5),
        (ROW | {"vehicle": "MBT"}, "--field label=vehicle", 0.5),
        (ROW | {"MBT": 0.8, "BOAT": 0.2}, "the column 'BOAT' is no type", 0.9),
        (ROW | {"label": "MBT"}, "a label has no confidence", 1),
    ],
)
def test_what_the_release_accepted_still_counts_and_is_warned_of(
    replay, message, warning, believed
):
    (result,), warned = replay([report("o", mass=0.5, report_id="first"), ROW, message])
    masses = {tuple(own.types): own.mass for own in result.members[0].evidence}
    assert masses["MBT",] == approx(believed)
    assert [warning in own for own in warned] == [True] * bool(warning), warned


def test_a_clusterers_label_is_no_class_number(replay):
    assert replay([{"object_id": "o", "cluster_id": 0, "label": 0}])[0] == []


def test_rows_without_an_id_count_once_if_identical_and_else_each(replay):
    row = ROW | {"label": "MBT", "confidence": 0.5, "frame": 1}
    (result,), _ = replay([row, row, row | {"cluster_id": "b"}, row | {"frame": 2}])
    assert result.members[0].reports == 2


def test_noise_unassigns_unless_it_is_kept(replay):
    feed = [report(own, cluster_id="a") for own in "opq"]
    feed += [assignment("o", -1.0), roster(-1, "p")]
    assert [(own.cluster_id, own.member_count) for own in replay(feed)[0]] == [("a", 1)]
    assert [own.cluster_id for own in replay(feed, keep_noise=True)[0]] == ["-1", "a"]


HEAD = "object_id,cluster_id,label,confidence,count\n"


@pytest.mark.parametrize(
    ("content", "error"),
    [
        (
            HEAD + "o,a,MBT,0,9,1\n",
            "feed:2: row: has 6 cells, and the header 5; quote a decimal comma",
        ),
        (HEAD + 'o,a,MBT,0.9,"1,000"\n', "count: '1,000' could be thousands or a fraction"),
        (HEAD + "1.23E+17,a,MBT,0.9,1\n", "object_id: '1.23E+17' was rounded by a spreadsheet"),
        (HEAD + 'o,a,"MBT,0.9\np,a,MBT,0.9\n', "look at the quotes and sizes in lines 2 to 3"),
        (HEAD + "o" * 600_000 + ",a\n", "row: is not CSV (field larger than field limit"),
        (HEAD + "o,a," + "[" * 5000 + "]" * 5000, "label: is nested more than 32 deep"),
        ("object_id,label,label\n", "header: has the column 'label' twice"),
        (b"PK\x03\x04", "is a spreadsheet or an archive; save it as CSV"),
    ],
    ids=lambda own: own[-20:],
)
def test_an_ambiguous_or_oversized_table_is_refused_with_its_cause(replay, content, error):
    with pytest.raises(InputError) as refusal:
        replay(content)
    assert error in str(refusal.value)


def test_rows_of_one_report_that_lie_too_far_apart_are_warned_of(replay, monkeypatch):
    monkeypatch.setattr(long_rows, "REMEMBERED", 3)
    (warning,) = replay(long(sightings(1)).sort_values("label").to_csv())[1]
    assert "sort the file by object_id and report_id" in warning


def twice(value, times):
    return twice(json.dumps(value), times - 1) if times else value.encode()


@pytest.mark.parametrize(
    ("record", "error"),
    [
        (b"\0\0\0\0\1\x02r\x04v1", "is binary Avro"),
        (b"Obj\x01\x04", "is binary Avro"),
        (twice(report("o"), 9), "is wrapped more than 6 times"),
        (twice('{"a":' * 99 + "1" + "}" * 99, 1), "is nested more than 32 deep"),
        (b"\0\0\0\0\1" + b"[" * 9999, "is nested more than 32 deep"),
        (
            encoded({"schema": {}, "payload": report("o", note="x" * 600_000)}),
            "the limit is 524288",
        ),
        (encoded({"nodeId": "n", "detectionReport": {}}), "give --report-format sapient"),
    ],
    ids=lambda own: own[:12],
)
def test_limits_hold_inside_envelopes(record, error):
    with pytest.raises(InputError, match=error):
        Player().play(record)


def test_one_bad_message_in_a_record_costs_only_itself():
    player, good = Player(), report("o", cluster_id="a")
    for record in (
        json.dumps([report("p", "MTB"), 5, good]),
        f'{{"oops\n{json.dumps(report("q", "MTB"))}\n{json.dumps(good)}',
    ):
        assert len(player.replay.take(record.encode(), START * 10**6)) == 2
    assert list(player.play()) == ["platoon/a"]
