"""forceagg replay"""

import sys
from collections.abc import Iterable

import typer

from forceagg import load_catalogue
from forceagg.catalogue.model import ADVICE
from forceagg.cli.feeding import play, sum_up
from forceagg.cli.options import CatalogueSettings, Feeds
from forceagg.cli.process import tune_interpreter
from forceagg.cli.terminal import complain, emit, warm_engine
from forceagg.contract.settings import (
    ClusteringSettings,
    EngineSettings,
    InputSettings,
    RetentionSettings,
    Settings,
)
from forceagg.fusion.changes import Result
from forceagg.offline.replay import new_replay
from forceagg.picture.geojson import feature_collection


class OutputSettings(Settings):
    """Output"""

    final: bool = False
    """Print only the last record of each live cluster."""
    geojson: bool = False
    """Print those as one GeoJSON feature collection."""


def replay(
    feeds: Feeds,
    source: CatalogueSettings,
    output: OutputSettings,
    inputs: InputSettings,
    retention: RetentionSettings,
    engine: EngineSettings,
    clustering: ClusteringSettings,
) -> None:
    """Process feed files with no broker, and print the classifications as JSON Lines.

    A refused message is named on standard error. The rest go on, and the exit status is 1.
    """
    catalogue = load_catalogue(source.catalogue)
    if not catalogue.method.chosen and sys.stderr.isatty():
        complain(f"advice: {ADVICE}")
    warm_engine(clustering.cluster, only_if_needed=True)
    tune_interpreter()
    player = new_replay(catalogue, inputs, retention, engine, clustering.cluster)

    def publish(results: Iterable[Result]) -> None:
        for result in results:
            if result.value is not None:
                emit(result.value)
                if "-" in feeds:
                    sys.stdout.flush()

    if output.final or output.geojson:
        refused = play(player, feeds)
        last = sorted([result for result in player.finish() if result.value])
        if output.geojson:
            emit(feature_collection([result.value or b"" for result in last]))
        else:
            publish(last)
    else:
        refused = play(player, feeds, lambda: publish(player.settle()), not sys.stdout.isatty())
        publish(player.finish())
    sys.stdout.flush()
    sum_up(player)
    raise typer.Exit(int(refused))
