"""Instances that start together, as the replicas of a new deployment do."""

import asyncio

import pytest
from aiokafka.errors import ProducerFenced

from forceagg import load_catalogue
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.producer import TransactionalProducer
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.runtime.supervisor import set_up
from forceagg.kafka.settings import ConnectionSettings, TopicSettings


def start(app):
    connection = Connection(ConnectionSettings(bootstrap_servers=app.servers))
    names = TopicSettings(app_id=app.app_id)
    return set_up(ServiceContext(load_catalogue(app.catalogue), connection, names), first=True)


def start_overtaken_by(rival, app, monkeypatch):
    async def overtaken(*arguments):
        monkeypatch.undo()
        await rival(app)
        await TransactionalProducer.commit(*arguments)

    # A new broker elects the group's coordinator only when asked, and this call waits for that.
    app.admin.describe_consumer_groups([app.app_id])[app.app_id].exception()
    monkeypatch.setattr(TransactionalProducer, "commit", overtaken)
    return asyncio.run(start(app))


def test_losing_the_race_to_begin_the_state_is_no_fault(app, monkeypatch):
    layout = start_overtaken_by(start, app, monkeypatch)
    assert len(app.read("state")) == layout.partitions


def test_a_rival_that_dies_is_not_taken_to_have_begun_it(app, monkeypatch):
    async def fence_and_die(app):
        connection = Connection(ConnectionSettings(bootstrap_servers=app.servers))
        async with connection.transactional(f"{app.app_id}.founder"):
            pass

    with pytest.raises(ProducerFenced):
        start_overtaken_by(fence_and_die, app, monkeypatch)
    assert not app.read("state")
