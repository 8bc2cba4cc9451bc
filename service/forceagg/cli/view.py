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
    from forceagg.kafka.tools.send import follow_results
    from forceagg.web.unit_index import Board

    configure_logs(logs)
    connection, board = Connection(brokers), Board()
    board.problem = "connecting to Kafka"

    def note(problem: str | None) -> None:
        if problem and problem != board.problem:
            log.warning("%s; waiting", problem)
        board.problem = problem

    async def serve() -> None:
        async with serving_view(board, http, log.warning) as address:
            log.info("serving %s", address)
            await follow_results(
                connection, names.topics.classifications, board.apply, note, on_renewal=board.clear
            )

    run_until_signal(serve())
