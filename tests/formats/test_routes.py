"""A message means the same in a file, through `send`, on a topic, and when it is forwarded."""

import json
import subprocess

import pytest
import tomlkit

from forceagg.contract import limits
from forceagg.contract.errors import InputError
from forceagg.contract.records import size_of
from forceagg.formats.addressing import Addresser
from forceagg.formats.mapping.inputs import spec_from_text
from tests.support import FORCEAGG, ROOT
from tests.support.feeds import EXAMPLE, START, membership, tracker_row
from tests.support.network import Network
from tests.support.processes import environment

LONG = {"columns": ["object_id", "report_id", "cluster_id", "label", "confidence", "time"]}
LONG_ROWS = [f"o,r,a,MBT,0.8,{START}", f"o,r,a,IFV,0.1,{START}"]


@pytest.fixture
def on_topic(tmp_path):
    """Several instances read records of a listed topic, each from the partition 0."""

    def on_topic(mapping, *values, headers=()):
        (tmp_path / "topics").write_text(tomlkit.dumps({"inputs": [{"topic": "t"} | mapping]}))
        network = Network(1)
        network.restart_all(EXAMPLE, {"inputs": tmp_path / "topics"})
        for value in values:
            network.receive(
                "t", 0, None, value if type(value) is bytes else value.encode(), headers
            )
        network.settle()
        return network

    return on_topic


def by_id(network):
    return {unit["cluster_id"]: unit for unit in network.final.values()}


def test_long_rows_in_one_record_are_joined_as_in_a_file(run, on_topic):
    text = "\n".join(LONG_ROWS)
    network = on_topic(LONG, text)
    assert by_id(network) == run(text, mapping=LONG, catalogue=EXAMPLE).units
    assert not network.warnings


@pytest.mark.parametrize("time", [START, ""])
def test_long_rows_in_records_of_their_own_are_warned_of(on_topic, time):
    rows = [row.replace(str(START), str(time)) for row in LONG_ROWS]
    ((_, text),) = on_topic(LONG, *rows).warnings
    assert "send them in one record" in text


def test_items_that_have_a_key_named_like_their_list_are_split_once(run, on_topic):
    items = [tracker_row(f"v{n}", "a", time=START, seen=[n]) for n in range(8)]
    mapping, frame = {"each": "seen"}, json.dumps({"seen": items}).encode()
    expected = run([{"seen": items}], mapping=mapping, catalogue=EXAMPLE).units
    assert by_id(on_topic(mapping, frame)) == expected
    network = Network(1)
    for own in Addresser(spec_from_text(json.dumps(mapping))).address(frame):
        network.receive("reports", 0, own.key, own.value, own.headers)
    network.settle()
    assert (by_id(network), network.refusals) == (expected, [])


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-16"])
def test_cot_events_keep_their_accents_as_records(on_topic, encoding):
    event = '<event uid="{}" type="a-h-G" time="2023-03-01T10:00:00Z" what="MBT"></event>'
    uids = ["Bär", "Bör", "B\x81r", "B\x8dr"]
    values = [event.format(uid).encode(encoding) for uid in uids]
    mapping = {"format": "cot", "fields": {"label": "what"}}
    network = on_topic(mapping, *values)
    final = network.play([membership("a", uids)])
    assert [own["object_id"] for own in final["platoon/a"]["members"]] == sorted(uids)
    assert len(network.warnings) == (encoding == "latin-1")


@pytest.mark.parametrize(
    ("columns", "row", "reasons"),
    [
        (["object_id", "label", "a", "b"], "x,MBT\n{},MBT" + ("," + "\x01" * 100_000) * 2, set()),
        (
            ["cluster_id", "members"],
            "{}," + "|".join(f"{n}" + "\x01" * 200 for n in range(600)),
            {"limit"},
        ),
    ],
    ids=["report", "members"],
)
def test_a_row_that_grows_as_json_is_never_sent_on_at_that_size(on_topic, columns, row, reasons):
    """The broker would refuse it, and then the same commit would fail at every start."""
    network = on_topic({"columns": columns}, *(row.format(n) for n in range(8)))
    sizes = [size_of(*record) for _, record in network.delivered]
    assert max(sizes, default=0) <= limits.MESSAGE_BYTES + 4096
    assert {own.error.reason for own in network.refusals} == reasons


def test_send_refuses_a_row_that_grows_past_the_limit():
    (refusal,) = Addresser().address({"object_id": "o", "note": "\x01" * 300_000})
    assert isinstance(refusal, InputError)


def test_results_of_a_pipe_are_not_held_up_by_a_line_that_is_an_array():
    command = [*FORCEAGG, "replay", "--catalogue", ROOT / "examples/force.toml", "-"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
    lines = [json.dumps([tracker_row("o", "a")]), json.dumps(tracker_row("p", "b"), indent=1)]
    with subprocess.Popen(command, text=True, **pipes) as replay:
        for text, cluster in zip(lines, "ab", strict=True):
            print(text, file=replay.stdin, flush=True)
            assert json.loads(replay.stdout.readline())["cluster_id"] == cluster
