"""Take a new catalogue into force while the service runs."""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path

from forceagg.catalogue.file import catalogue_from, read_bytes
from forceagg.contract.errors import InputError
from forceagg.kafka.context import Context

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0


async def keep_reloading(context: Context, path: Path, loaded: bytes, asked: asyncio.Event) -> None:
    """Reload when `asked`, and when the file has held new bytes for two looks in a row.

    Going by the bytes also sees a ConfigMap's swapped link. The second look lets a writer finish.
    """
    tried: bytes | str = loaded
    last = tried
    while True:
        with suppress(TimeoutError):
            await asyncio.wait_for(asked.wait(), _LOOK_SECONDS)
        forced = asked.is_set()
        asked.clear()
        if not (forced or path.is_file() or not path.exists()):
            continue  # A pipe gives its bytes only once.
        try:
            content: bytes | str = await asyncio.to_thread(read_bytes, path)
        except InputError as error:
            content = str(error)
        if forced or tried != content == last:
            tried = content
            await _reload(context, path, content)
        last = content


async def _reload(context: Context, path: Path, content: bytes | str) -> None:
    """`content` is text if it says why there are no bytes."""
    try:
        if isinstance(content, str):
            raise InputError("", content)
        catalogue = await asyncio.to_thread(catalogue_from, content, str(path))
    except InputError as error:
        context.metrics.reloads.labels("refused").inc()
        context.metrics.catalogue_refused = True
        log.error("%s; catalogue %s stays in force", error, context.catalogue.version)
        return
    context.metrics.catalogue_refused = False
    if catalogue.version == context.catalogue.version:
        log.info("catalogue %s is unchanged", catalogue.version)
        return
    context.catalogue = catalogue
    context.metrics.reloads.labels("applied").inc()
    log.info("reloaded: catalogue %s is in force", catalogue.version)
