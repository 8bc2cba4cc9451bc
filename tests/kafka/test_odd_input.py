"""No message ends a process: not an odd one, and not one that meets a fault of our own."""

import json
import sys
import time
from random import Random

from tests.support import ROOT, free_port, odd
from tests.support.feeds import START, as_lines, busy_feed, platoon, replayed, report, tracker_row
from tests.support.network import Network
from tests.support.processes import Process

FAULTY = """
import forceagg.contract.errors as errors, forceagg.contract.fields as fields

def failing(function):
    def call(first, record=None):
        if first == "fault" or record == b"fault":
            raise ZeroDivisionError("on purpose")
        return function(first) if record is None else function(first, record)
    return call

fields.parse_id, errors.validated_json = failing(fields.parse_id), failing(errors.validated_json)
from forceagg.cli.main import main
main()
"""
PROGRAM = [sys.executable, "-c", FAULTY]


def in_process(records):
    """How many messages they hold, and which of the records are refused. Each must be counted."""
    network = Network(0, [(0,)])
    network.now = time.time_ns() // 1000
    for mapping, value in records:
        counted, headers = network.outcomes.total(), {"forceagg.mapping": json.dumps(mapping or {})}
        network.receive("reports", 0, None, value, list(headers.items()))
        assert network.outcomes.total() > counted, value
    return network.outcomes.total(), {int(own.record.offset) for own in network.refusals}


def test_a_thousand_odd_messages_each_get_a_dead_letter_or_a_reading(app):
    records = [own for value in odd.ODD for own in odd.records_with(value)]
    records = Random(1).sample(records, 1000 - len(odd.TIMES))
    records += [(None, json.dumps(odd.ROW | {"time": own}).encode()) for own in odd.TIMES]
    instance, producer, feed = app.start().ready(), app.producer(), busy_feed(1, 20)
    app.produce(feed[:100], producer)
    for number, (mapping, value) in enumerate(records):
        headers = {"number": str(number)} | {"forceagg.mapping": json.dumps(mapping or {})}
        producer.produce(app.topic("reports"), value, headers=headers)
    app.produce(feed[100:], producer)

    expected = replayed(feed)
    instance.until(lambda: expected.items() <= app.final().items() and app.drained())
    refused = {int(dict(own.headers())["number"]) for own in app.read("dead-letters")}
    outcomes, offline = in_process(records)
    assert refused == offline and 200 < len(refused) < 900
    instance.until(lambda: instance.metric("messages_total") == len(feed) + outcomes)
    assert instance.metric("faults_total") == instance.metric("unexpected_errors_total") == 0
    assert "Traceback" not in instance.log


def test_an_unexpected_error_is_a_dead_letter_with_a_trace_and_a_metric(app):
    instance = app.start(program=PROGRAM).ready()
    app.produce([report("fault"), *platoon("a")], keyed=False, partition=0)
    app.settles_to(replayed(platoon("a")))
    (letter,) = app.read("dead-letters")
    assert b"a fault in forceagg" in dict(letter.headers())["forceagg.error"]
    instance.until(lambda: instance.metric("unexpected_errors_total") == 1)
    assert instance.metric("dead_letters_total", reason="unexpected") == 1
    instance.logged("(?s)Traceback.*ZeroDivisionError: on purpose")


def test_the_readers_of_our_own_topics_skip_what_they_cannot_read(app):
    app.start("--publish-objects").ready()
    catalogue, port = ["--catalogue", app.catalogue], ["--http-port", 0]
    receiver = ["--cot-url", f"udp://127.0.0.1:{free_port()}", "--cot-metrics-port", 0]
    clusterer, view, cot = (
        app.spawn(command, *app.flags, *flags, program=PROGRAM)
        for command, flags in [("cluster", catalogue + port), ("view", port), ("cot", receiver)]
    )
    producer = app.producer()
    for role in ("objects", "classifications"):
        for value in (b"fault", b"{}"):
            producer.produce(app.topic(role), value, b"object/x", partition=0)
    rows = [
        tracker_row(f"v{n}", None, lon=14 + n / 1000, report_id=1, time=START) for n in range(4)
    ]
    app.produce(rows, producer)
    view.until(lambda: "tank-platoon" in view.get("/api/units")[1])
    for process, topics in ((clusterer, 1), (view, 2), (cot, 1)):
        name = "clusterer_unreadable_total" if process is clusterer else "unreadable_records_total"
        process.until(lambda: process.metric(name) == 2 * topics)  # noqa: B023
        assert process.metric("unexpected_errors_total") == topics
        assert "ZeroDivisionError: on purpose" in process.log


def test_in_a_file_it_is_a_numbered_line_and_the_rest_go_on(tmp_path):
    (tmp_path / "feed").write_text(as_lines([*platoon("a")[:2], report("fault"), *platoon("a")]))
    arguments = ["replay", "--catalogue", ROOT / "examples/force.toml", tmp_path / "feed"]
    with Process(*arguments, program=PROGRAM) as replay:
        assert replay.popen.wait(90) == 1
        for part in ("feed:3: message: could not be read", "Traceback", '"tank-platoon"'):
            assert part in replay.log
