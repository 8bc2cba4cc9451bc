"""Play feed files, for the commands that need no broker."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from forceagg.cli.printing.terminal import complain, progress, refuse, warn
from forceagg.contract.errors import Reason
from forceagg.contract.settings import ReportFormat
from forceagg.formats.files.feeds import Entry, batches, batches_by_input, read_feeds
from forceagg.offline.replay import Replay


def batches_of(player: Replay, feeds: list[str], size: int = 500) -> Iterator[list[Entry]]:
    return batches(read_feeds(feeds, warn, player.inputs), size)


def play(player: Replay, parts: Iterable[list[Entry]], show: bool = True) -> bool:
    """Ingest each part before taking the next.

    True if a message was refused, or no evidence was used. It says which on standard error.
    """
    reasons: Counter[Reason] = Counter()
    with progress("Messages", show=show) as advance:
        for batch in chain.from_iterable(map(batches_by_input, parts)):
            contents = [entry.content for entry in batch]
            for position, error in player.ingest(contents, time.time_ns() // 1000, batch[0].spec):
                refuse(batch[position].place, error)
                reasons[error.reason] += 1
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
