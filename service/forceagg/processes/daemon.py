"""What `run` and `cluster` share: the catalogue's reloading, the health routes, and the exit."""

import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from forceagg import __version__
from forceagg.catalogue.file import catalogue_from, read_bytes
from forceagg.catalogue.model import ADVICE, Catalogue
from forceagg.contract.errors import InputError, SetupError
from forceagg.processes.signals import (
    leave,
    on_hangup,
    run_together,
    run_until_signal,
    tune_interpreter,
)
from forceagg.web.settings import HttpSettings

if TYPE_CHECKING:
    from forceagg.kafka.catalogue_reload import Process

log = logging.getLogger(__name__)

Work = Coroutine[Any, Any, None]
Started = tuple["Process", Callable[[], Work]]
"""The state of a process, and its main function."""
Start = Callable[[Catalogue], Started]
Expose = Callable[["Process"], AbstractAsyncContextManager[str]]
"""Shows a process's health and metrics to the outside, and says where."""


def on_http(http: HttpSettings) -> Expose:
    @asynccontextmanager
    async def expose(process: "Process") -> AsyncIterator[str]:
        from forceagg.web.operations import operations_application
        from forceagg.web.server import serving

        application = operations_application(process.health, process.metrics.registry)
        async with serving(application, http.http_host, http.http_port) as address:
            yield f"serving {address}"

    return expose


async def run_process(
    path: Path, start: Start, expose: Expose, content: bytes | None = None
) -> None:
    """`content` is the catalogue to begin with, if that is not to be read from `path`."""
    asked = on_hangup()
    from forceagg.kafka.catalogue_reload import keep_reloading

    content = read_bytes(path) if content is None else content
    catalogue = catalogue_from(content, str(path))
    process, work = start(catalogue)
    async with expose(process) as where:
        log.info("forceagg %s, catalogue %s, %s", __version__, catalogue.version, where)
        if not catalogue.method.chosen:
            log.info("advice: %s", ADVICE)
        await run_together(work(), keep_reloading(process, path, content, asked))


def exit_after(work: Work) -> NoReturn:
    """Run until a signal or an error, log which it was, and exit with its status."""
    tune_interpreter()
    try:
        run_until_signal(work)
    except (InputError, SetupError) as error:
        log.error("%s", error)
        leave(2)
    except Exception:
        log.exception("stopping after an internal error; all that was committed is safe")
        leave(1)
    log.info("stopped")
    leave(0)
