"""A first run on a few rows interprets the kernels, and must give what the compiled ones give."""

import orjson
import pytest
from pytest import approx

from tests.support import ROOT
from tests.support.clusters import SMALL_FORCE, small_force_feed
from tests.support.feeds import as_lines
from tests.support.processes import forceagg

EXAMPLES = ROOT / "examples"


def leaves(value):
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


def check_first_run(folder, *arguments):
    command = ["replay", "--final", "--catalogue", *arguments]
    first, later = forceagg(*command, env={"NUMBA_CACHE_DIR": str(folder)}), forceagg(*command)
    assert (first.returncode, first.stderr) == (0, later.stderr)
    assert not list(folder.rglob("*.nbi")), "a kernel was compiled"
    found, expected = (
        leaves(list(map(orjson.loads, run.stdout.splitlines()))) for run in (first, later)
    )
    assert "classified" in expected
    assert found == approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("catalogue", "feed", "flags"),
    [
        ("force.toml", "detections.csv", []),
        ("paper.toml", "paper.jsonl", []),
        ("force.toml", "sightings.csv", ["--cluster"]),
    ],
)
def test_the_examples_need_no_compiler(tmp_path, catalogue, feed, flags):
    check_first_run(tmp_path, EXAMPLES / catalogue, EXAMPLES / feed, *flags)


def test_nor_do_three_small_levels(tmp_path):
    (tmp_path / "force.toml").write_text(SMALL_FORCE)
    (tmp_path / "feed").write_text(as_lines(small_force_feed(1, battalions=1)))
    check_first_run(tmp_path, tmp_path / "force.toml", tmp_path / "feed")
