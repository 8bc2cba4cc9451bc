"""Play feed files, for the commands that need no broker."""

import time
from collections.abc import Callable

from forceagg.cli.terminal import complain, progress, warn
from forceagg.contract.settings import InputSettings
from forceagg.formats.feeds import batches, read_feeds
from forceagg.offline.replay import Replay


def play(
    player: Replay,
    feeds: list[str],
    inputs: InputSettings,
    after_each: Callable[[], None] | None = None,
    show: bool = True,
) -> bool:
    """Ingest the feeds. True if any message was refused; each is named on standard error.

    With `after_each`, records are ingested one at a time, so that a pipe's results are not held up.
    """
    refused, entries = False, read_feeds(feeds, warn, inputs.field)
    with progress("Messages", show=show) as advance:
        for batch in batches(entries, 1) if after_each else batches(entries):
            contents = [entry.content for entry in batch]
            for position, error in player.ingest(contents, time.time_ns() // 1000):
                complain(f"{batch[position].place}: {error}")
                refused = True
            if after_each:
                after_each()
            advance(len(batch))
    return refused


def sum_up(player: Replay) -> None:
    """Say what was passed over. The feed must be settled."""
    for warning in player.warnings():
        warn(warning)
    if player.skipped:
        complain(f"skipped {player.skipped} SAPIENT messages that hold no detection")
