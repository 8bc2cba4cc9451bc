import json

import pytest
from pytest import approx

from tests.support.clusters import catalogue_of
from tests.support.feeds import Player, assignment
from tests.support.processes import forceagg

CATALOGUE = catalogue_of(["Land Vehicle", "Tank", "Human"], {"x": {"Tank": 2}})


def detection(classes, node="n", second=0, **fields):
    report = {"objectId": "o", "reportId": f"r{second}", "classification": classes, **fields}
    return {
        "timestamp": f"2024-01-01T00:00:{second:02}Z",
        "nodeId": node,
        "detectionReport": report,
    }


def believed(*messages, **inputs):
    player = Player(CATALOGUE, {"report_format": "sapient", **inputs})
    (member,) = player.play(assignment("o", "a"), *messages)["platoon/a"]["members"]
    return {own["types"][0]: own["mass"] for own in member["evidence"]}


def kind(name, confidence=None, *children):
    return {"type": name, "confidence": confidence, "subClass": list(children)}


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        ([kind("human", 0.3), kind("Unknown", 0.7)], {"Human": 0.3}),
        ([kind("Human", 0.9), kind("Tank", 0.6)], {"Human": 0.6, "Tank": 0.4}),
        ([kind("Human", 0.2), kind("Tank")], {"Human": 0.2, "Tank": 0.8}),
        ([kind("Land Vehicle", 0.8, kind("Tank", 0.5))], {"Land Vehicle": 0.4, "Tank": 0.4}),
        ([kind("Human", 0.8, kind("Adult", 0.5))], {"Human": 0.8}),
        (
            [kind("Land Vehicle", 1, kind("Tracked", 0.5, kind("Tank", 0.5)))],
            {"Land Vehicle": 0.75, "Tank": 0.25},
        ),
        ([], {}),
    ],
)
def test_classes_become_propositions(classes, expected):
    assert believed(detection(classes)) == approx(expected)


def test_sub_class_confidences_can_be_absolute():
    message = detection([kind("Land Vehicle", 0.8, kind("Tank", 0.5))])
    assert believed(message, sapient_subclasses="absolute") == approx(
        {"Land Vehicle": 0.3, "Tank": 0.5}
    )


def test_snake_case_and_the_detections_own_confidence():
    report = {"object_id": "o", "detection_confidence": 0.5, "classification": [kind("Tank", 0.8)]}
    assert believed({"node_id": "n", "detection_report": report}) == {"Tank": 0.4}


def test_a_node_revises_its_opinion_and_another_node_adds_to_it():
    later, earlier = detection([kind("Tank", 0.5)], second=2), detection([kind("Tank", 0.9)])
    assert believed(later, earlier) == {"Tank": 0.5}
    assert believed(later, detection([kind("Tank", 0.5)], "other")) == {"Tank": 0.75}


def test_other_kinds_are_skipped_and_an_unknown_class_is_counted_as_ignorance():
    player = Player(CATALOGUE, {"report_format": "sapient"})
    player.play({"nodeId": "n", "statusReport": {}}, {"node_id": "n", "registration": {}})
    assert player.replay.skipped == 2
    player.play(assignment("o", "a"), detection([kind("Tnak", 0.5), kind("Human", 0.25)]))
    assert player.final["platoon/a"]["members"][0]["ignorance"] == 0.75
    assert player.replay.warnings() == [
        "the class 'Tnak' is not in the catalogue, and counts as ignorance"
    ]


def test_the_published_samples(shared, tmp_path):
    samples = sorted((shared / "sapient").glob("*.json"))
    valid = [json.loads(own.read_bytes()) for own in samples if not own.name[0].isdigit()]
    reports = [own.get("detectionReport") or own["detection_report"] for own in valid]
    classes = {own["type"] for report in reports for own in report["classification"]} - {"Unknown"}
    catalogue = tmp_path / "catalogue.toml"
    level = f'[[levels]]\nname = "group"\ntemplates.x = {{ "{min(classes)}" = 1 }}'
    catalogue.write_text(f"types = {sorted(classes)}\n{level}")
    members = sorted({own.get("objectId") or own["object_id"] for own in reports})
    roster = json.dumps({"cluster_id": "a", "members": members})
    flags = ["--catalogue", catalogue, "--report-format", "sapient", "--final"]
    done = forceagg("replay", *flags, *samples, "-", input=roster)
    assert (len(valid), done.returncode) == (4, 1)
    assert [line.split(": ", 1)[1] for line in done.stderr.splitlines()[:2]] == [
        "detection_report.object_id: is required",
        "detection_report.classification[0].type: is required",
    ]
    found = json.loads(done.stdout)["members"]
    assert [own["object_id"] for own in found if own["evidence"]] == members
