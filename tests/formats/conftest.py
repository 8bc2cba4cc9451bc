import json
import warnings
from types import SimpleNamespace

import pytest
import tomlkit

import forceagg
from forceagg.cli.printing.feeding import batches_of, play, sum_up
from tests.support import DATA
from tests.support.feeds import Player, as_lines
from tests.support.forms import NUMBERED


@pytest.fixture
def replay(tmp_path):
    def replay(content, catalogue=NUMBERED, **settings):
        path = tmp_path / "feed"
        if isinstance(content, list):
            content = as_lines(content)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = forceagg.replay(catalogue, path, **settings)
        return results, [str(own.message).removeprefix("forceagg: ") for own in caught]

    replay.path = tmp_path / "feed"
    return replay


@pytest.fixture
def run(tmp_path, capsys):
    """As `replay --final`, in this process. A feed is a case's name, text, or messages."""
    catalogue = forceagg.load_catalogue(DATA / "pipelines/catalogue.toml")

    def path_of(feed, number):
        if isinstance(feed, str) and "\n" not in feed:
            return str(DATA / "pipelines" / feed)
        path = tmp_path / f"feed{number}"
        path.write_text(feed if isinstance(feed, str) else "\n".join(map(json.dumps, feed)))
        return str(path)

    def run(*feeds, mapping=None, field=(), catalogue=catalogue, **retention):
        paths = [path_of(feed, number) for number, feed in enumerate(feeds)]
        settings = {"field": field} if field else {}
        if mapping is not None:
            settings["inputs"] = tmp_path / "inputs.toml"
            settings["inputs"].write_text(
                tomlkit.dumps({"inputs": [{"files": paths[0]} | mapping]})
            )
        player = Player(catalogue, settings, **retention)
        failed = play(player.replay, batches_of(player.replay, paths))
        units = {record["cluster_id"]: record for record in player.finish().values()}
        sum_up(player.replay)
        names = {name: unit["template"] for name, unit in units.items()}
        said = capsys.readouterr().err
        return SimpleNamespace(failed=failed, units=units, names=names, said=said)

    return run
