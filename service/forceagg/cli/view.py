"""forceagg view"""

import logging

from forceagg.cli.process import run_until_signal
from forceagg.cli.viewing import ViewSettings, serving_view
from forceagg.kafka.settings import ConnectionSettings, TopicSettings
from forceagg.monitoring.logs import LogSettings, configure_logs

log = logging.getLogger(__name__)


def view(
    brokers: ConnectionSettings, names: TopicSettings, http: ViewSettings, logs: LogSettings
) -> None:
    """Serve a live, read-only page of the force, from the classifications topic."""
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.tools.watch import follow_results
    from forceagg.web.unit_index import UnitIndex

    configure_logs(logs)
    connection, index = Connection(brokers), UnitIndex()
    index.problem = "connecting to Kafka"

    def note(problem: str | None) -> None:
        if problem and problem != index.problem:
            log.warning("%s; waiting", problem)
        index.problem = problem

    async def serve() -> None:
        async with serving_view(index, http, log.warning) as address:
            log.info("serving %s", address)
            await follow_results(
                connection,
                names.topics.classifications,
                index.apply,
                note,
                on_recreated=index.clear,
            )

    run_until_signal(serve())
