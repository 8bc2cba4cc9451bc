"""forceagg run"""

import logging

from forceagg import __version__
from forceagg.catalogue.file import catalogue_from, read_bytes
from forceagg.catalogue.model import ADVICE
from forceagg.cli.options import CatalogueSettings, HttpSettings
from forceagg.cli.process import leave, on_hangup, run_together, run_until_signal, tune_interpreter
from forceagg.contract.errors import InputError, SetupError
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.kafka.settings import ConnectionSettings, GroupSettings, TopicSettings
from forceagg.monitoring.logs import LogSettings, configure_logs

log = logging.getLogger(__name__)


def run(
    source: CatalogueSettings,
    brokers: ConnectionSettings,
    names: TopicSettings,
    http: HttpSettings,
    group: GroupSettings,
    inputs: InputSettings,
    retention: RetentionSettings,
    engine: EngineSettings,
    logs: LogSettings,
) -> None:
    """Run the service on Kafka. Start more with the same --app-id to share the work."""
    configure_logs(logs)

    async def serve() -> None:
        asked = on_hangup()
        content = read_bytes(source.catalogue)
        catalogue = catalogue_from(content, str(source.catalogue))

        from forceagg.kafka.catalogue_reload import keep_reloading
        from forceagg.kafka.client.connection import Connection
        from forceagg.kafka.context import Context
        from forceagg.kafka.service import Service
        from forceagg.web.operations import operations_application
        from forceagg.web.server import serving

        context = Context(catalogue, Connection(brokers), names, group, inputs, retention, engine)
        application = operations_application(context.health, context.metrics.registry)
        async with serving(application, http.http_host, http.http_port) as address:
            log.info(
                "forceagg %s, catalogue %s, serving %s", __version__, catalogue.version, address
            )
            if not catalogue.method.chosen:
                log.info("advice: %s", ADVICE)
            await run_together(
                Service(context).run(), keep_reloading(context, source.catalogue, content, asked)
            )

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
