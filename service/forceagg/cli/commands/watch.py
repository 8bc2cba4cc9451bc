"""forceagg watch"""

import asyncio
import sys
from contextlib import suppress
from datetime import UTC, datetime

from pydantic import ValidationError

from forceagg.cli.printing.terminal import complain, emit
from forceagg.contract.output import Classification
from forceagg.contract.settings import Duration, Settings
from forceagg.contract.text import printable
from forceagg.kafka.settings import ConnectionSettings, TopicSettings
from forceagg.picture.wording import chance
from forceagg.processes.signals import run_until_signal


class WatchSettings(Settings):
    """Output"""

    new_only: bool = False
    """Skip the results that are already on the topic."""
    json_lines: bool = False
    """Print whole records on a terminal too, as in a pipe."""
    duration: Duration | None = None
    """Stop after this long, such as 10s. Default: at Ctrl-C."""


def watch(brokers: ConnectionSettings, options: WatchSettings, names: TopicSettings) -> None:
    """Print results as they come: a short line each on a terminal, and JSON Lines in a pipe."""
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.tools.watch import follow_results

    connection, topic = Connection(brokers), names.topics.classifications
    whole = options.json_lines or not sys.stdout.isatty()
    last_problem: str | None = None

    def show(key: str, value: bytes | None) -> None:
        if value is None:
            return
        try:
            record = Classification.model_validate_json(value)
        except ValidationError:
            complain(f"skipped the record {key!r}, which is no classification")
            return
        emit(value if whole else printable(_line(key, record)).encode())
        sys.stdout.flush()

    def note(problem: str | None) -> None:
        nonlocal last_problem
        if problem and problem != last_problem:
            complain(f"{problem}; waiting")
        last_problem = problem

    async def follow() -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(options.duration):
                await follow_results(connection, topic, show, note, not options.new_only)

    if run_until_signal(follow()) and last_problem:
        sys.exit(2)


def _when(record: Classification) -> str:
    """When it was last seen. The date shows unless it is today's."""
    time = (record.last_seen if record.strength and record.members else record.time) or ""
    is_today = time[:10] == datetime.now(UTC).date().isoformat()
    return time[11:19] if is_today else time[:19].replace("T", " ")


def _line(key: str, record: Classification) -> str:
    line = f"{_when(record):8}  {key:28} {record.template or record.status:24}"
    if record.probability is not None:
        about = "" if record.probability_exact else "~"
        line += f" probability {about}{chance(record.probability)} "
    if record.cluster_probability is not None:
        line += f" cluster {chance(record.cluster_probability)} "
        if record.probability is not None:
            line += f" joint {chance(record.probability * record.cluster_probability)} "
    if record.fitness is not None and record.mass is not None:
        about = "" if record.error_bound == 0.0 else "~"
        line += f" fitness {about}{record.fitness:.3f}  mass {about}{record.mass:<#8.3g}"
    strays = sum((member.stray_probability or 0) > 0.5 for member in record.members)
    line += f" {record.member_count} members"
    return f"{line}, {strays} astray" if strays else line
