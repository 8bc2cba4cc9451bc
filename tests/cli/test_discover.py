import re
import tomllib

import pytest

from forceagg import parse_catalogue
from forceagg.catalogue.editing import with_templates
from forceagg.simulation.forces import simulated_units
from forceagg.simulation.postures import Posture, Tracker, simulated_force
from forceagg.simulation.sensors import Noise, Sensors
from forceagg.simulation.story import messages_of
from tests.support.feeds import as_lines, platoon
from tests.support.processes import forceagg

TYPES = '# Our own types.\ntypes = ["MBT", "IFV", "SPG", "TRUCK"]\n'
WHOLE = f"""{TYPES}
[[levels]]
name = "platoon"
[levels.templates]
tanks = {{ MBT = 4 }}  # four
guns = {{ SPG = 4, TRUCK = 2 }}
mech = {{ IFV = 3 }}

# The next level.
[[levels]]
name = "company"
[levels.templates]
armour = {{ tanks = 3 }}
team = {{ mech = 2, guns = 1 }}
"""
CATALOGUE = parse_catalogue(tomllib.loads(WHOLE))
PLATOONS = list(tomllib.loads(WHOLE)["levels"][0]["templates"].values())


@pytest.fixture(scope="module")
def feed():
    tops = simulated_units(CATALOGUE, Sensors(CATALOGUE, Noise(seed=3)), CATALOGUE.levels[2], 100)
    units = [(unit, top.name) for top in tops for unit in top.members]
    return as_lines(own for unit, top in units for own in messages_of(unit, "company", top))


def discover(tmp_path, text, feed, *flags):
    (tmp_path / "c.toml").write_text(text)
    return forceagg(
        "fit", "--discover", "--catalogue", tmp_path / "c.toml", *flags, "-", input=feed
    )


def templates(done):
    return [level["templates"] for level in tomllib.loads(done.stdout)["levels"]]


def test_a_missing_template_is_found_on_each_level_and_the_comments_stay(tmp_path, feed):
    done = discover(tmp_path, re.sub(r"(?m)^(mech|team) = .*\n", "", WHOLE), feed)
    platoons, companies = templates(done)
    assert list(platoons.items())[2:] == [("IFV-platoon", {"IFV": 3})]
    assert list(companies.items())[1:] == [("IFV-guns-company", {"IFV-platoon": 2, "guns": 1})]
    assert re.search(r"IFV-platoon = .* # Discovered: explains \d+ of \d+ units", done.stdout)
    assert all(
        own in done.stdout for own in ("# Our own", "# four", "# The next level.\n[[levels]]")
    )
    assert "warning: company: the feed is too small: 100 units" in done.stderr
    assert done.returncode == 0


def test_nothing_is_invented_for_a_whole_catalogue(tmp_path, feed):
    assert list(map(len, templates(discover(tmp_path, WHOLE, feed)))) == [3, 2]


def test_from_types_alone_with_no_clusters_given(tmp_path):
    force = simulated_force(CATALOGUE, Posture.DEPLOYED, 100, 5)
    tracker = Tracker(CATALOGUE, Noise(seed=5))
    rows = as_lines(tracker.rows(tracker.seen(force.vehicles)))
    (found,) = templates(discover(tmp_path, TYPES, rows, "--cluster"))
    assert sorted(found.values(), key=str) == sorted(PLATOONS, key=str)


def test_a_feed_that_is_too_small_gives_no_template_and_fails(tmp_path):
    done = discover(tmp_path, TYPES, as_lines(platoon("a")))
    assert "platoon still has no templates" in done.stderr
    assert (done.returncode, done.stdout.startswith(TYPES)) == (1, True)


@pytest.mark.parametrize(
    "levels",
    [
        'levels = [{ name = "p", templates = { x = { A = 1 } } }]',
        '[[Levels]]\nname = "p"\ntemplates.x = { A = 1 }\npriors = { X = 3 }',
        '[[levels]]\nname = "p"\nTemplates = { x = { A = 1 } }\nseen = 0.5',
        '[[levels]]\nname = "p"\n[levels.templates.x]\nA = 1\n# the end',
    ],
)
def test_a_template_goes_into_any_layout(levels):
    text = with_templates(f'types = ["A"]\n{levels}\n', 0, [("new one", {"A": 2}, "Found.")])
    (level,) = parse_catalogue(tomllib.loads(text)).levels[1:]
    assert sorted(own.name for own in level.population.templates) == ["new one", "x"]
    assert ("# the end" in text) == ("# the end" in levels)
