"""A failure in the reloading of the catalogue is seen. These tests need no broker."""

import asyncio

import pytest

from forceagg.kafka import catalogue_reload
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.settings import ConnectionSettings, TopicSettings
from forceagg.processes.signals import run_together
from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support.feeds import EXAMPLE


def reload_beside_a_service(monkeypatch, broken):
    connection = Connection(ConnectionSettings(bootstrap_servers="127.0.0.1:1"))
    context, asked = ServiceContext(EXAMPLE, connection, TopicSettings()), asyncio.Event()
    monkeypatch.setattr(catalogue_reload, broken, lambda *_: 1 / 0)

    async def service():
        asked.set()
        while not context.metrics.catalogue_refused:
            await asyncio.sleep(0.01)

    reloading = catalogue_reload.keep_reloading(context, EXAMPLE_CATALOGUE, b"", asked)
    asyncio.run(run_together(service(), reloading))
    return context


def test_a_bug_in_the_parser_is_logged_and_the_old_catalogue_stays(monkeypatch, caplog):
    assert reload_beside_a_service(monkeypatch, "catalogue_from").catalogue is EXAMPLE
    assert "ZeroDivisionError" in caplog.text


def test_any_other_failure_of_the_task_stops_the_service(monkeypatch):
    with pytest.raises(ZeroDivisionError):
        reload_beside_a_service(monkeypatch, "_read")
