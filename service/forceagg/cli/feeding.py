"""Play feed files, for the commands that need no broker."""

import time
from collections import Counter
from collections.abc import Callable, Iterable

from forceagg.cli.terminal import complain, progress, warn
from forceagg.contract.errors import Reason
from forceagg.contract.settings import ReportFormat
from forceagg.formats.feeds import Entry, batches_by_input, read_feeds
from forceagg.offline.replay import Replay


def play(
    player: Replay,
    feeds: list[str],
    after_each: Callable[[], None] | None = None,
    show: bool = True,
    entries: Iterable[Entry] | None = None,
) -> bool:
    """Ingest the feeds. True if a message was refused, or no evidence was used; it says which.

    With `after_each`, records are ingested one at a time, so that a pipe's results are not held up.
    `entries` are those of the feeds, if they have been read already.
    """
    reasons: Counter[Reason] = Counter()
    entries = read_feeds(feeds, warn, player.inputs) if entries is None else entries
    with progress("Messages", show=show) as advance:
        for batch in batches_by_input(entries, 1) if after_each else batches_by_input(entries):
            contents = [entry.content for entry in batch]
            for position, error in player.ingest(contents, time.time_ns() // 1000, batch[0].spec):
                complain(f"{batch[position].place}: {error}")
                reasons[error.reason] += 1
            if after_each:
                after_each()
            advance(len(batch))
    if player.has_evidence or player.is_empty:
        return bool(reasons)
    complain(f"no evidence was used: {_why_no_evidence(reasons, player.skipped)}")
    return True


def _why_no_evidence(reasons: Counter[Reason], skipped: int) -> str:
    causes = [f"{reasons.total()} messages were refused"] if reasons else []
    if reasons[Reason.UNKNOWN_NAME]:
        causes.append('add foreign labels to the catalogue, or set foreign_labels = "skip"')
    if skipped:
        causes.append(f"{skipped} messages were skipped")
    cause = "; ".join(causes) or "no message has a label, scores or propositions"
    return f"{cause}. `forceagg check --sample FILE` shows how a feed is read"


def sum_up(player: Replay) -> None:
    """Say what was passed over. The feed must be settled."""
    for warning in player.warnings():
        warn(warning)
    if player.skipped:
        formats = {spec.format for spec in player.inputs.listed or [player.inputs.default]}
        kind = "SAPIENT " if formats == {ReportFormat.SAPIENT} else ""
        complain(f"skipped {player.skipped} {kind}messages that hold no detection to use")
