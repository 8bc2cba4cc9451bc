"""forceagg run"""

from forceagg.catalogue.model import Catalogue
from forceagg.cli.daemon import Started, run_daemon
from forceagg.cli.options import CatalogueSettings, HttpSettings
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.kafka.settings import ConnectionSettings, GroupSettings, ServiceTopicSettings
from forceagg.monitoring.logs import LogSettings


def run(
    source: CatalogueSettings,
    brokers: ConnectionSettings,
    names: ServiceTopicSettings,
    http: HttpSettings,
    group: GroupSettings,
    inputs: InputSettings,
    retention: RetentionSettings,
    engine: EngineSettings,
    logs: LogSettings,
) -> None:
    """Run the service on Kafka. Start more with the same --app-id to share the work."""

    def start(catalogue: Catalogue) -> Started:
        from forceagg.kafka.client.connection import Connection
        from forceagg.kafka.context import Context
        from forceagg.kafka.service import Service

        context = Context(catalogue, Connection(brokers), names, group, inputs, retention, engine)
        return context, Service(context).run

    run_daemon(source, http, logs, start)
