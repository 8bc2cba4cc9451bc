"""Watch the service from outside, by its consumer group. The service writes nothing for this."""

import asyncio
import time
from collections.abc import Callable

import orjson

from forceagg.contract.errors import SetupError
from forceagg.kafka.client.admin import Admin
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.client.errors import KAFKA_ERRORS
from forceagg.kafka.topics.metadata import partitions_of
from forceagg.picture.liveness import LagMeter, Liveness

_SECONDS = 2.0
_FAILURES_TO_DOUBT = 3
_ERRORS: tuple[type[BaseException], ...] = (*KAFKA_ERRORS, SetupError)
_STOPPED = Liveness("stopped", "the service is not running")


async def follow_service(
    connection: Connection, app_id: str, on_liveness: Callable[[Liveness], None]
) -> None:
    """Calls back every few seconds, until cancelled."""
    observer, failures = _Observer(app_id), 0
    while True:
        try:
            async with connection.admin() as admin, connection.consumer() as consumer:
                while True:
                    on_liveness(await observer.look(admin, consumer))
                    failures = 0
                    await asyncio.sleep(_SECONDS)
        except _ERRORS as error:
            failures += 1
            if failures >= _FAILURES_TO_DOUBT:
                on_liveness(_unknown(connection.describe(error)))
        await asyncio.sleep(_SECONDS)


def _unknown(cause: str) -> Liveness:
    return Liveness("unknown", f"cannot tell whether the service is running: {cause}")


class _Observer:
    def __init__(self, group: str) -> None:
        self._group = group
        self._meter = LagMeter()
        self._has_existed = False
        self._inputs: set[str] = set()

    async def look(self, admin: Admin, consumer: Consumer) -> Liveness:
        members = await admin.group_members(self._group)
        if members is None and not self._has_existed:
            return _unknown(f"none has run with --app-id {self._group}")
        self._has_existed = True
        if not members:
            return _STOPPED
        committed = await admin.group_offsets(self._group)
        self._inputs = _topics_in(members) or self._inputs
        # An earlier release does not name its inputs.
        names = self._inputs or {topic for topic, _ in committed}
        sources = partitions_of((await admin.describe(names)).topics, names) if names else []
        ends = await consumer.end_offsets(sources) if sources else {}
        return self._meter.judge(ends, committed, time.monotonic())


def _topics_in(members: list[bytes]) -> set[str]:
    try:
        return {one for data in members for one in orjson.loads(data or b"[]") if type(one) is str}
    except (orjson.JSONDecodeError, TypeError):
        return set()
