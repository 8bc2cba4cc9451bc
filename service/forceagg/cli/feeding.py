"""Play feed files, for the commands that need no broker."""

import time
from collections.abc import Callable

from forceagg.cli.terminal import complain, progress, warn
from forceagg.contract.settings import InputSettings
from forceagg.formats.feeds import read_feeds
from forceagg.offline.replay import Replay

_PROGRESS_EVERY = 500


def play(
    player: Replay,
    feeds: list[str],
    inputs: InputSettings,
    after_each: Callable[[], None],
    show: bool = True,
) -> bool:
    """True if any message was refused. Each of those is named on standard error."""
    refused = False
    with progress("Messages", show=show) as advance:
        for count, entry in enumerate(read_feeds(feeds, warn, inputs.field), 1):
            for error in player.take(entry.content, time.time_ns() // 1000):
                complain(f"{entry.place}: {error}")
                refused = True
            after_each()
            if not count % _PROGRESS_EVERY:
                advance(_PROGRESS_EVERY)
    return refused


def sum_up(player: Replay) -> None:
    """Say what was passed over. The feed must be settled."""
    for warning in player.warnings():
        warn(warning)
    if player.skipped:
        complain(f"skipped {player.skipped} SAPIENT messages that hold no detection")
