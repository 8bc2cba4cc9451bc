"""Put a changed catalogue into force while the service runs."""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from forceagg.catalogue.file import catalogue_from, read_bytes
from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import InputError
from forceagg.monitoring.health import Health
from forceagg.monitoring.metrics import ProcessMetrics

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0


class Process(Protocol):
    """The service's context, or the clusterer. Each notices when its `catalogue` is replaced."""

    catalogue: Catalogue
    health: Health

    @property
    def metrics(self) -> ProcessMetrics: ...


async def keep_reloading(process: Process, path: Path, loaded: bytes, asked: asyncio.Event) -> None:
    """Reload when `asked`, and when two polls in a row find the same new bytes. Until cancelled.

    Comparing bytes also notices a ConfigMap's swapped link. The second poll lets a writer finish.
    """
    tried: bytes | str = loaded
    last = tried
    while True:
        with suppress(TimeoutError):
            await asyncio.wait_for(asked.wait(), _POLL_SECONDS)
        forced = asked.is_set()
        asked.clear()
        content = await asyncio.to_thread(_read, path, forced)
        if content is None:
            continue
        if forced or (content != tried and content == last):
            tried = content
            await _reload(process, path, content)
        last = content


def _read(path: Path, forced: bool) -> bytes | str | None:
    """The file's bytes, or the reason why it has none. None for a pipe, which reads only once."""
    with suppress(OSError):  # `read_bytes` meets the same error, and names it.
        if not forced and path.exists() and not path.is_file():
            return None
    try:
        return read_bytes(path)
    except InputError as error:
        return str(error)


async def _reload(process: Process, path: Path, content: bytes | str) -> None:
    try:
        if isinstance(content, str):
            raise InputError("", content)
        catalogue = await asyncio.to_thread(catalogue_from, content, str(path))
    except Exception as error:
        # Even a bug in the parser must not stop a service that has a good catalogue.
        process.metrics.reloads.labels("refused").inc()
        process.metrics.catalogue_refused = True
        is_bug = not isinstance(error, InputError)
        log.error(
            "%s; catalogue %s stays in force", error, process.catalogue.version, exc_info=is_bug
        )
        return
    process.metrics.catalogue_refused = False
    if catalogue.version == process.catalogue.version:
        log.info("catalogue %s is unchanged", catalogue.version)
        return
    process.catalogue = catalogue
    process.metrics.reloads.labels("applied").inc()
    log.info("reloaded: catalogue %s is in force", catalogue.version)
