"""What `run` and `cluster` share: logs, the catalogue's reloading, health routes, and the exit."""

import logging
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, NoReturn

from forceagg import __version__
from forceagg.catalogue.file import catalogue_from, read_bytes
from forceagg.catalogue.model import ADVICE, Catalogue
from forceagg.cli.options import CatalogueSettings, HttpSettings
from forceagg.cli.process import leave, on_hangup, run_together, run_until_signal, tune_interpreter
from forceagg.contract.errors import InputError, SetupError
from forceagg.monitoring.logs import LogSettings, configure_logs

if TYPE_CHECKING:
    from forceagg.kafka.catalogue_reload import Process

log = logging.getLogger(__name__)

Started = tuple["Process", Callable[[], Coroutine[Any, Any, None]]]
"""The state of a process, and its main function."""


def run_daemon(
    source: CatalogueSettings,
    http: HttpSettings,
    logs: LogSettings,
    start: Callable[[Catalogue], Started],
) -> NoReturn:
    configure_logs(logs)

    async def serve() -> None:
        asked = on_hangup()
        content = read_bytes(source.catalogue)
        catalogue = catalogue_from(content, str(source.catalogue))

        from forceagg.kafka.catalogue_reload import keep_reloading
        from forceagg.web.operations import operations_application
        from forceagg.web.server import serving

        process, work = start(catalogue)
        application = operations_application(process.health, process.metrics.registry)
        async with serving(application, http.http_host, http.http_port) as address:
            log.info(
                "forceagg %s, catalogue %s, serving %s", __version__, catalogue.version, address
            )
            if not catalogue.method.chosen:
                log.info("advice: %s", ADVICE)
            await run_together(work(), keep_reloading(process, source.catalogue, content, asked))

    tune_interpreter()
    try:
        run_until_signal(serve())
    except (InputError, SetupError) as error:
        log.error("%s", error)
        leave(2)
    except Exception:
        log.exception("stopping after an internal error; all that was committed is safe")
        leave(1)
    log.info("stopped")
    leave(0)
