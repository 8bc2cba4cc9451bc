"""One feed, in whatever form it is written, gives the same classifications."""

import gzip
import json
import struct
from base64 import b64encode

import numpy as np
import pandas as pd
import pytest

import forceagg
from forceagg import InputError
from forceagg.contract.settings import InputSettings
from forceagg.formats.addressing import Addresser
from forceagg.formats.files.feeds import read_feeds
from forceagg.formats.mapping.inputs import Inputs
from tests.support.feeds import as_lines, encoded, report
from tests.support.forms import INPUTS, NUMBERED, SMALL, TYPES, long, native, rest, sightings, wide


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
    "to_json": lambda rows: wide(rows).to_json(),
    "to_json, by index": lambda rows: wide(rows).to_json(orient="index", indent=2),
    "to_json, split": lambda rows: wide(rows).to_json(orient="split"),
    "to_json, table": lambda rows: wide(rows).to_json(orient="table"),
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
        sent = [message for entry in entries for message in Addresser().address(entry.content)]
        assert forceagg.replay(NUMBERED, [message.value for message in sent]) == expected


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
    inputs = Inputs(InputSettings(field=names))
    addresser = Addresser(inputs.default)
    entries = read_feeds([str(replay.path)], len, inputs)
    sent = [message.value for entry in entries for message in addresser.address(entry.content)]
    assert forceagg.replay(SMALL, sent) == expected
    with pytest.raises(InputError, match=r"has no object_id column.*--field object_id="):
        replay(table)
