"""forceagg run"""

from functools import partial

from pydantic import Field

from forceagg.catalogue.model import Catalogue
from forceagg.cli.options import CatalogueSettings
from forceagg.contract.settings import (
    EngineSettings,
    InputSettings,
    PublishSettings,
    RetentionSettings,
    Settings,
)
from forceagg.formats.mapping.inputs import Inputs
from forceagg.kafka.settings import ConnectionSettings, GroupSettings, ServiceTopicSettings
from forceagg.monitoring.logs import LogSettings, configure_logs
from forceagg.processes.daemon import Started, exit_after, on_http, run_process
from forceagg.web.settings import HttpSettings


class WorkerSettings(Settings):
    """Scale"""

    workers: int = Field(default=1, ge=1, le=256)
    """How many processes to run. Those beyond --partitions stand by."""


def run(
    source: CatalogueSettings,
    brokers: ConnectionSettings,
    names: ServiceTopicSettings,
    http: HttpSettings,
    group: GroupSettings,
    pool: WorkerSettings,
    inputs: InputSettings,
    retention: RetentionSettings,
    engine: EngineSettings,
    publishing: PublishSettings,
    logs: LogSettings,
) -> None:
    """Run the service on Kafka. Start more with the same --app-id to share the work."""
    configure_logs(logs)
    start = partial(_start, brokers, names, group, Inputs(inputs), retention, engine, publishing)
    if pool.workers == 1:
        exit_after(run_process(source.catalogue, start, on_http(http)))
    from forceagg.processes.workers import Pool

    async def supervise() -> None:
        await Pool(pool.workers, source.catalogue, logs, start).run(http)

    exit_after(supervise())


def _start(
    brokers: ConnectionSettings,
    names: ServiceTopicSettings,
    group: GroupSettings,
    inputs: Inputs,
    retention: RetentionSettings,
    engine: EngineSettings,
    publishing: PublishSettings,
    catalogue: Catalogue,
) -> Started:
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.context import ServiceContext
    from forceagg.kafka.service import Service

    context = ServiceContext(
        catalogue, Connection(brokers), names, group, inputs, retention, engine, publishing
    )
    return context, Service(context).run
