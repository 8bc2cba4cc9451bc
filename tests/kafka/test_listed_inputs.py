"""Several inputs at once, each with its own format and mapping."""

import json
from random import Random

import pytest

from forceagg.contract.times import SECOND, format_time
from tests.support import eventually
from tests.support.feeds import START, as_lines, membership, replayed, tracker_row
from tests.support.load import owned
from tests.support.processes import forceagg

INPUTS = """
[[inputs]]
topic = "{app}.camera"
files = "camera*"
format = "deepstream"
fields = {{ object_id = "v{{id}}" }}

[[inputs]]
topic = "{app}.nodes"
files = "nodes*"
format = "sapient"

[[inputs]]
topic = "{app}.spots"
files = "spots*"
source = "radar"
columns = ["track", "kind", "percent", "when", "grid"]
confidence_scale = 100
time_format = "%d.%m.%Y %H:%M:%S"
time_zone = "Europe/Stockholm"
[inputs.fields]
object_id = "v{{track}}"
label = "kind"
confidence = "percent"
time = "when"
position = "grid"
"""
VEHICLES = range(80)


def write_feeds(folder, second):
    """One sighting of each vehicle by each of three sources."""
    random, time = Random(second), format_time((START + second) * SECOND)

    def label():
        return random.choice(["MBT", "MBT", "IFV"])

    objects = [f"{n}|1|1|9|9|Vehicle|#|{label()}|||||x|0.{random.randint(6, 9)}" for n in VEHICLES]
    camera = [{"sensorId": "gate", "@timestamp": time, "objects": objects[n::4]} for n in range(4)]
    found = (
        {"objectId": f"v{n}", "classification": [{"type": label(), "confidence": 0.7}]}
        for n in VEHICLES
    )
    nodes = [{"nodeId": "n", "timestamp": time, "detectionReport": own} for own in found]
    spots = [
        f"{n};{label()};70;14.11.2023 23:14:{second:02};33VVE41{n:03}731{second:02}\n"
        for n in VEHICLES
    ]
    texts = {"camera": as_lines(camera), "nodes": as_lines(nodes), "spots": "".join(spots)}
    for name, text in texts.items():
        (folder / f"{name}{second}").write_text(text)
    return [folder / f"{name}{second}" for name in texts]


@pytest.fixture
def inputs(app, tmp_path):
    (tmp_path / "inputs.toml").write_text(INPUTS.format(app=app.app_id))
    return ["--inputs", tmp_path / "inputs.toml"]


def replay(app, *arguments):
    done = forceagg("replay", "--final", "--catalogue", app.catalogue, *arguments)
    assert (done.returncode, done.stderr) == (0, "")
    units = list(map(json.loads, done.stdout.splitlines()))
    return {
        f"platoon/{unit['cluster_id']}": {key: unit[key] for key in unit if key != "version"}
        for unit in units
    }


def test_three_inputs_through_a_kill_and_a_spell_unlisted_equal_replay(app, inputs, tmp_path):
    members = [membership(n, [f"v{own}" for own in VEHICLES[n::20]], time=START) for n in range(20)]
    (tmp_path / "members").write_text(as_lines(members))
    rounds = [write_feeds(tmp_path, second) for second in range(3)]
    first, second = app.start(*inputs), app.start(*inputs)
    eventually(lambda: [owned(first), owned(second)] == [2, 2])
    assert forceagg("send", *app.flags, *inputs, tmp_path / "members", *rounds[0]).returncode == 0
    first.until(lambda: len(app.final()) == 20)
    # A producer of the user's own writes plain rows of CSV, to any partition.
    producer = app.producer()
    for role, path in zip(("camera", "nodes", "spots"), rounds[1], strict=True):
        for line in path.read_bytes().splitlines():
            producer.produce(app.topic(role), line)
    producer.flush()
    first.kill()
    sent = [tmp_path / "members", *rounds[0], *rounds[1]]
    app.settles_to(replay(app, *inputs, *sent))
    second.stop()

    unlisted = app.start().ready()
    assert forceagg("send", *app.flags, *inputs, *rounds[2]).returncode == 0
    app.produce([members[0]])
    unlisted.until(lambda: unlisted.metric("messages_total") == 1)
    unlisted.stop()
    last = app.start(*inputs)
    app.settles_to(replay(app, *inputs, *sent, *rounds[2]))
    last.until(lambda: last.metric("messages_total") >= 3 * len(VEHICLES))
    assert last.metric("messages_total") == 3 * len(VEHICLES)
    assert (app.read("dead-letters"), last.metric("input_warnings_total")) == ([], 0)


def test_a_file_with_no_topic_takes_its_mapping_along_and_bad_rows_are_named(app, tmp_path):
    path, feed = tmp_path / "inputs.toml", tmp_path / "feed.csv"
    path.write_text('[[inputs]]\nfiles = "*.csv"\nconfidence_scale = 100\nfields.object_id = "id"')
    rows = [
        f"{name},a,MBT,{mass},58,14,{START}\n" for name, mass in (("o", 80), ("p", 800), (-1, 9))
    ]
    feed.write_text("id,cluster_id,label,confidence,lat,lon,time\n" + "".join(rows))
    done = forceagg("send", *app.flags, "--inputs", path, feed)
    assert (done.returncode, done.stdout) == (1, "sent 3 messages\n")
    assert done.stderr.startswith(f"{feed}:3: confidence: must be a number from 0 to 1")
    service = app.start()
    app.settles_to(replayed([tracker_row("o", "a", time=START)]))
    assert [json.loads(own.value())["id"] for own in app.read("dead-letters")] == ["p"]
    assert service.metric("input_warnings_total", reason="no_id") == 1
