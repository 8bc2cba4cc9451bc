"""Whatever aiokafka raises is a fault to recover from, and our own bugs are not."""

import asyncio
import inspect

import pytest
from aiokafka import errors

from forceagg.contract.records import OutRecord
from forceagg.kafka.client.admin import Description, Topic
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.errors import KAFKA_ERRORS
from forceagg.kafka.settings import ConnectionSettings, GroupSettings, TopicSettings
from forceagg.kafka.topics import admin


def raised(servers, harm):
    async def work():
        async with Connection(ConnectionSettings(bootstrap_servers=servers)).producer() as producer:
            await harm(producer)

    with pytest.raises(BaseException) as caught:
        asyncio.run(work())
    return caught.value


def throwing(error):
    async def harm(_):
        raise error

    return harm


def test_every_exception_of_the_client_is_a_fault(servers):
    kinds = [
        own for _, own in inspect.getmembers(errors, inspect.isclass) if issubclass(own, Exception)
    ]
    strays = {own for own in kinds if not issubclass(own, KAFKA_ERRORS)}
    assert errors.IllegalOperation in strays
    assert all(isinstance(raised(servers, throwing(own())), KAFKA_ERRORS) for own in strays)

    async def cancelled(_):
        future = asyncio.get_running_loop().create_future()
        future.cancel()
        await future

    async def our_bug(_):
        raise KeyError

    assert isinstance(raised(servers, cancelled), KAFKA_ERRORS)
    assert isinstance(
        raised(servers, lambda own: own.send("topic", OutRecord(None, None), None, 0)), KAFKA_ERRORS
    )
    assert isinstance(raised(servers, our_bug), KeyError)


def test_a_fault_is_described_with_its_cause_only_if_that_says_something():
    describe = Connection(ConnectionSettings(bootstrap_servers="127.0.0.1:1")).describe
    error = errors.RequestTimedOutError()
    error.__cause__ = TimeoutError()
    assert describe(error) == "[Error 7] RequestTimedOutError"
    error.__cause__ = OSError("reset")
    assert describe(error) == "[Error 7] RequestTimedOutError, reset"


def test_a_broker_that_reports_no_settings_is_no_crash(caplog):
    class Reticent:
        async def describe(self, names):
            return Description(1, dict.fromkeys(names, Topic(None, 2, 1)))

        async def configs(self, names):
            return {name: {} for name in names}

    layout = asyncio.run(admin.inspect(Reticent(), TopicSettings().topics, GroupSettings()))
    assert set(layout.max_bytes.values()) == {1_000_000}
    assert "does not report cleanup.policy" in caplog.text
