"""The two promises, against the released commit's own code and the state that it writes."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from pytest import approx

from forceagg import load_catalogue
from tests.support import eventually
from tests.support.feeds import (
    START,
    as_lines,
    assignment,
    busy_feed,
    platoon,
    position_update,
    replayed,
    report,
    shuffled,
)
from tests.support.load import owned, under_load, working
from tests.support.processes import environment, forceagg
from tests.support.release import NoReleaseError, release_program

pytestmark = [pytest.mark.xdist_group("release"), pytest.mark.timeout(600)]

WARM_UP = """from forceagg.engine.scoring import warm_up
from forceagg.simulation.story import EXAMPLE_CATALOGUE
warm_up()
print(EXAMPLE_CATALOGUE)
"""
LIST_FLAGS = """import typer.main, forceagg.cli.main
for name, command in typer.main.get_command(forceagg.cli.main.application).commands.items():
    print(name, *(name + flag for own in command.params for flag in own.opts))
"""


@pytest.fixture(scope="module")
def released():
    """Its command, and its example catalogue."""
    try:
        done = subprocess.run(
            release_program(WARM_UP),
            capture_output=True,
            text=True,
            check=True,
        )
    except NoReleaseError as error:
        pytest.skip(str(error))
    return release_program(), Path(done.stdout.strip())


def run(program, *arguments, input=None):
    variables = environment({"COLUMNS": "200"})
    return subprocess.run(
        [*program, *arguments], input=input, env=variables, capture_output=True, text=True
    ).stdout


def assert_extends(new, old):
    if isinstance(old, dict):
        for key in old:
            assert_extends(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_extends(*pair)
    else:
        assert new == (approx(old, abs=1e-9) if isinstance(old, float) else old)


@pytest.mark.parametrize("rule", ["fitness", "weighted"])
def test_the_papers_rules_give_the_released_records(released, tmp_path, rule):
    program, catalogue = released
    (tmp_path / "c.toml").write_text(catalogue.read_text().replace('"weighted"', f'"{rule}"'))
    feed = as_lines(busy_feed(7, 30, positions=False) + platoon("big", ["MBT", "IFV"], size=40))
    arguments = ["replay", "--final", "--catalogue", tmp_path / "c.toml", "-"]
    old, new = (
        [json.loads(line) | {"version": 0} for line in text.splitlines()]
        for text in (run(program, *arguments, input=feed), forceagg(*arguments, input=feed).stdout)
    )
    assert len(old) > 30
    assert_extends(new, old)


def test_every_released_flag_and_metric_is_still_there(released):
    program, catalogue = released
    old, new = run(release_program(LIST_FLAGS)), run([*program[:2], LIST_FLAGS])
    assert "run--app-id" in old
    assert set(old.split()) <= set(new.split())
    pages = (
        catalogue.parents[3] / "docs/monitoring.md",
        Path(__file__).parents[2] / "docs/monitoring.md",
    )
    old, new = (
        set(re.findall(r"^\| `(forceagg_\w+)` \|([^|]*)", own.read_text(), re.M)) for own in pages
    )
    assert old < new


def test_a_rolling_upgrade_under_load_loses_and_doubles_nothing(app, released):
    program, app.catalogue = released
    catalogue, feed = load_catalogue(app.catalogue), busy_feed(8, 300, positions=False)
    noise = [report("noise", time=START), assignment("noise", -1, time=START)]
    old = [app.start(program=program) for _ in range(2)]
    eventually(lambda: [owned(own) for own in old] == [2, 2])
    app.produce([*noise, b"bad"])
    old[0].until(lambda: "platoon/-1" in app.final())
    new = []
    with under_load(app, feed, 20):
        for leaver, stop in zip(old, (old[0].stop, old[1].kill), strict=True):
            new.append(app.start())
            working(new[-1])
            assert leaver.popen.poll() is None
            stop()
    kept = {"inputs": {"keep_noise": True}}
    app.settles_to(replayed(noise + feed, catalogue, **kept))
    assert len(app.read("dead-letters")) == 1
    # The state that the release wrote meets old versions, and the new kinds of record.
    moves = [position_update(f"v{n}", 1, n / 9, time=START) for n in range(200)]
    app.produce(shuffled(feed, 2)[:500] + moves)
    app.settles_to(replayed(noise + feed + moves, catalogue, **kept))
    assert not any("Traceback" in own.log for own in new)
