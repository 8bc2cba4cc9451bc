import json
import subprocess
import tomllib

import pytest

from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support import FORCEAGG, ROOT
from tests.support.clusters import SMALL_FORCE, assert_matches_oracle, scores_of, small_force_feed
from tests.support.feeds import as_lines, busy_feed, platoon, report
from tests.support.processes import forceagg

PAPER = ["--catalogue", ROOT / "examples/paper.toml", ROOT / "examples/paper.jsonl"]


def replay(feed, *flags, catalogue=EXAMPLE_CATALOGUE, **options):
    return forceagg(
        "replay", "--catalogue", catalogue, *flags, "-", input=as_lines(feed), **options
    )


def test_the_papers_example():
    done = forceagg("replay", "--final", *PAPER)
    record = json.loads(done.stdout)
    assert scores_of(record) == ({"T1": 0.625, "T2": 0.5}, {"T1": 0.75, "T2": 0.25})
    assert [own["mass"] for own in record["composition"][1]["counts"]] == [0.28, 0.42, 0.12, 0.18]
    assert (record["time"], done.returncode, done.stderr) == (None, 0, "")


def test_three_levels_match_the_oracle(tmp_path):
    (tmp_path / "c.toml").write_text(SMALL_FORCE)
    feed = small_force_feed(9)
    records = map(
        json.loads, replay(feed, "--final", catalogue=tmp_path / "c.toml").stdout.splitlines()
    )
    final = {f"{own['level']}/{own['cluster_id']}": own for own in records}
    assert_matches_oracle(final, tomllib.loads(SMALL_FORCE), feed)


def test_a_refused_line_is_named_as_text_and_the_rest_go_on():
    done = replay([b"oops", report("x", "\x1b[2J"), *platoon("a")])
    first, second = done.stderr.splitlines()
    assert first.startswith("stdin:1: message: is not JSON")
    assert second.startswith(r"stdin:2: propositions[0].types: unknown type '\x1b[2J'")
    assert (json.loads(done.stdout)["template"], done.returncode) == ("tank-platoon", 1)


@pytest.mark.slow
def test_sampled_results_do_not_depend_on_the_process_or_its_hash_seed():
    flags = ["--final", "--state-budget", 5]
    first, second = (
        replay(busy_feed(1, 4), *flags, env={"PYTHONHASHSEED": n}).stdout for n in "12"
    )
    assert first == second
    assert '"exact":false' in first


def test_a_closed_pipe_is_no_error(tmp_path):
    (tmp_path / "feed").write_text(as_lines(busy_feed(1)))
    command = [*FORCEAGG, "replay", "--catalogue", EXAMPLE_CATALOGUE, tmp_path / "feed"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.parametrize(
    ("arguments", "variables", "error"),
    [
        ([*PAPER, "absent"], {}, "absent: cannot be read: No such file"),
        (["feed"], {}, "--catalogue: is required"),
        (["feed"], {"FORCEAGG_CATALOGUE": "absent.toml"}, "absent.toml: cannot be read"),
        ([*PAPER, "--expire-after", "soon"], {}, "--expire-after: must be a duration"),
        (
            PAPER,
            {"FORCEAGG_MAX_REPORTS": "0"},
            "FORCEAGG_MAX_REPORTS: must be greater than or equal",
        ),
    ],
)
def test_a_wrong_setting_is_named(arguments, variables, error):
    done = forceagg("replay", *arguments, env=variables)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"forceagg: {error}")
