import subprocess
import sys

import pytest

import forceagg
from tests.support.feeds import EXAMPLE

TANK = [{"types": "MBT", "mass": 0.9}]


def test_the_public_names():
    assert forceagg.__all__ == [
        "Catalogue",
        "Classification",
        "Cluster",
        "InputError",
        "classify",
        "load_catalogue",
        "parse_catalogue",
        "replay",
    ]
    assert all(getattr(forceagg, name).__doc__ for name in forceagg.__all__)


def test_a_cluster_follows_its_members():
    cluster = forceagg.Cluster(EXAMPLE, "company")
    for name in "abc":
        cluster.set(name, [[{"types": "tank-platoon", "mass": 0.9}]])
    cluster.set("a", [[{"types": "TRUCK", "mass": 0.9}]], "object")
    assert (cluster.classify().template, cluster.classify().member_count) == ("tank-company", 4)
    for name in "abc":
        cluster.remove(name)
    cluster.set("a", [], "object")
    assert cluster.classify().status == "dissolved"


def test_a_report_is_discounted_by_its_source_and_its_own_reliability():
    report = {"propositions": TANK, "source": "Acoustic", "reliability": 0.5}
    (member,) = forceagg.classify(EXAMPLE, {"a": [report]}).members
    assert (member.evidence[0].mass, member.ignorance) == (0.36, 0.64)


def test_bad_input_names_its_place_and_changes_nothing():
    cluster = forceagg.Cluster(EXAMPLE)
    cluster.set("a", [TANK])
    with pytest.raises(forceagg.InputError, match=r"'a'\[1\].propositions\[0\].types: .*'MBT'"):
        cluster.set("a", [TANK, [{"types": "MTB", "mass": 0.5}]])
    assert cluster.classify().members[0].reports == 1


def test_commands_that_do_not_score_do_not_load_numba():
    code = "import sys, forceagg.cli.main, forceagg.kafka.tools.send,"
    code += " forceagg.kafka.tools.watch, forceagg.web.view;"
    code += "sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
