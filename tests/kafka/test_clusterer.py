"""`run --publish-objects` and `cluster` on real Kafka."""

import json
import signal
import sys

import jsonschema
import pytest

from benchmarks.layouts import all_missions
from forceagg import load_catalogue
from forceagg.contract.schemas import json_schema
from forceagg.simulation.postures import START
from forceagg.simulation.story import story
from tests.support import ROOT, eventually
from tests.support.feeds import EXAMPLE, as_lines, assignment, platoon
from tests.support.processes import forceagg
from tests.support.scenes import clustering, line, matches_of, snapshot, step, units

A, B = "a0 a1 a2 a3", "b0 b1 b2 b3"


def active(clusterer):
    return clusterer.metric("clusterer_active")


def test_objects_are_published_once_turned_on_and_again_to_a_new_topic_and_expire(app):
    first = app.start().ready()
    app.produce(line("a", 0, time=None))
    first.until(lambda: first.metric("messages_total") == 4)
    first.stop()
    assert app.partitions("objects") == 0
    second = app.start("--publish-objects").ready()
    second.until(lambda: len(app.live("objects")) == 4)
    jsonschema.validate(json.loads(app.live("objects")[b"object/a0"]), json_schema("object"))
    app.delete("objects")
    second.logged("Publishing every object again")
    second.until(lambda: len(app.live("objects")) == 4)
    second.stop()
    app.start("--publish-objects", "--expire-after", "1s")
    eventually(lambda: app.live("objects") == {})


def test_a_standby_takes_over_with_the_same_ids_and_the_frozen_copy_writes_nothing(app):
    frozen = app.start_clusterer()
    frozen.until(lambda: "start forceagg run --publish-objects" in frozen.get("/readyz")[1])
    app.start("--publish-objects")
    app.produce([*line("a", 0), *line("b", 9000j, "IFV"), *platoon("x")[:1]])
    before = eventually(lambda: len(found := units(app.final())) == 2 and found)
    frozen.until(lambda: frozen.metric("clusterer_objects", state="no_position") == 1)
    standby = app.start_clusterer().ready()
    assert (active(frozen), active(standby)) == (1, 0)
    frozen.send_signal(signal.SIGSTOP)
    app.produce([*line("a", 700, time=START + 60), assignment("b3", "mine", time=START)])
    app.produce(line("c", 20_000, "APC", time=START + 60))
    eventually(lambda: len(units(app.final())) == 4 and active(standby))
    after = units(app.final())
    assert (after[A], after["b0 b1 b2"], after["b3"]) == (before[A], before[B], "mine")
    frozen.send_signal(signal.SIGCONT)
    frozen.until(lambda: "standing by" in frozen.log and not active(frozen))
    written = frozen.metric("clusterer_assignments_total")
    assert written == sum(
        own.timestamp()[1] < frozen_since(app)
        for own in app.read("assignments")
        if b"overridable" in own.value()
    )
    assert (active(standby), frozen.ready().stop()) == (1, 0)


def frozen_since(app):
    """When the analyst's assignment was sent, which was after the first copy froze."""
    return next(own.timestamp()[1] for own in app.read("assignments") if b"mine" in own.value())


@pytest.mark.timeout(600)
@pytest.mark.chaos
def test_the_layouts_through_a_kill_of_each_process_and_onto_the_map(app, shared, tmp_path):
    app.catalogue, force = tmp_path / "catalogue.toml", all_missions(tmp_path / "catalogue.toml")
    catalogue = load_catalogue(app.catalogue)
    seen, rows = snapshot(catalogue, force, 31)
    offline = matches_of(step(clustering(catalogue), *rows), force, seen).f1
    service, clusterer = app.start("--publish-objects").ready(), app.start_clusterer()
    view, third = app.spawn("view", *app.flags, "--http-port", 0), len(rows) // 3
    for victim, part in ((service, rows[:third]), (clusterer, rows[third : 2 * third])):
        sent = clusterer.metric("clusterer_assignments_total")
        forceagg("send", *app.flags, "-", input=as_lines(part))
        clusterer.until(lambda sent=sent: clusterer.metric("clusterer_assignments_total") > sent)
        victim.kill()
        successor = app.start("--publish-objects") if victim is service else app.start_clusterer()
    forceagg("send", *app.flags, "-", input=as_lines(rows[2 * third :]))
    successor.until(lambda: successor.metric("clusterer_objects", level="object") == len(seen))
    eventually(lambda: app.drained() and successor.metric("clusterer_clusters") == len(app.final()))
    final = app.final()
    print(f"F1 {matches_of(final, force, seen).f1:.3f} on Kafka, and {offline:.3f} in replay")
    assert matches_of(final, force, seen).f1 == pytest.approx(offline, abs=0.02)

    def on_the_map():
        shown = json.loads(view.get("/api/units")[1])["units"]
        return {
            own["key"]
            for own in shown
            if own["position"] and own["cluster_probability"] is not None
        }

    view.until(lambda: on_the_map() == final.keys())


def test_the_example_of_a_clusterer_of_ones_own(app):
    app.start("--publish-objects").ready()
    first, second, *_ = (own.unclustered().messages for own in story(EXAMPLE, 4))
    app.produce(first)
    app.spawn(app.servers, app.app_id, program=[sys.executable, ROOT / "examples/tracks.py"])

    def companies():
        final = app.final().items()
        named = {key: own["template"] for key, own in final if own["level"] == "company"}
        return (
            sorted(map(str, named.values())) == ["mech-company"] * 3 + ["tank-company"] * 3
            and named
        )

    before = eventually(companies, explain=app.logs)
    app.produce(second[: len(second) // 8])
    eventually(lambda: app.drained() and companies() == before)
