"""forceagg replay"""

import sys
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

import typer

from forceagg import load_catalogue
from forceagg.cli.options import CatalogueSettings, Feeds
from forceagg.cli.process import tune_interpreter
from forceagg.cli.terminal import complain, emit, progress, warm_engine
from forceagg.contract.errors import InputError
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings, Settings
from forceagg.formats.feeds import read_feeds

if TYPE_CHECKING:
    from forceagg.fusion.events import Result


class OutputSettings(Settings):
    """Output"""

    final: bool = False
    """Print only the last record of each live cluster."""


def replay(
    feeds: Feeds,
    source: CatalogueSettings,
    output: OutputSettings,
    inputs: InputSettings,
    retention: RetentionSettings,
    engine: EngineSettings,
) -> None:
    """Process feed files with no broker, and print the classifications as JSON Lines.

    A refused message is named on standard error. The rest go on, and the exit status is 1.
    """
    catalogue = load_catalogue(source.catalogue)
    warm_engine()
    tune_interpreter()
    from forceagg.fusion.partition import new_engine
    from forceagg.fusion.replay import Replay

    player = Replay(catalogue, inputs, retention, new_engine(engine))
    latest: dict[str, bytes] = {}
    refused = False

    def publish(results: Iterable["Result"]) -> None:
        for key, value, _ in results:
            if value is None:
                latest.pop(key, None)
            elif output.final:
                latest[key] = value
            else:
                emit(value)
                if "-" in feeds:
                    sys.stdout.flush()

    with progress("Messages", show=output.final or not sys.stdout.isatty()) as advance:
        for place, data in read_feeds(feeds):
            try:
                player.take(data, time.time_ns() // 1000)
            except InputError as error:
                complain(f"{place}: {error}")
                refused = True
            publish(player.settle())
            advance(1)
        publish(player.finish())
    for key in sorted(latest):
        emit(latest[key])
    sys.stdout.flush()
    if player.skipped:
        complain(f"skipped {player.skipped} SAPIENT messages that hold no detection")
    raise typer.Exit(int(refused))
