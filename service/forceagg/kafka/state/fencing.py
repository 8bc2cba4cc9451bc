"""Make sure that no earlier owner of a partition can commit to it again.

aiokafka cannot fence by group generation (KIP-447), so it is done with two transactional ids.
Each partition has a fixed one, its lock. Each session of an instance has a new one, its writer id,
which the state of each of its partitions names.

1. Open the lock. That fences every other takeover that is under way.
2. Read the state to its end. If it names a writer, fence that writer, and read to the new end.
3. Commit our own writer id under the lock.

If step 3 commits, nobody has opened the lock since step 1. So the next owner will find our id, and
fence us. An owner that hands a partition over deletes its id, and so keeps its other partitions.
"""

import asyncio
from contextlib import AbstractAsyncContextManager

from forceagg.fusion.serde.changelog import unpack_writer
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.producer import TransactionalProducer


class Fencer:
    """Steps 1 and 2 for all the partitions of one session. Raises `KAFKA_ERRORS`."""

    def __init__(self, connection: Connection, app_id: str, writer_id: str) -> None:
        self._connection = connection
        self._app_id = app_id
        self._harmless = {writer_id}
        self._mutex = asyncio.Lock()
        self.writer_id = writer_id

    def lock(self, number: int) -> AbstractAsyncContextManager[TransactionalProducer]:
        return self._connection.transactional(f"{self._app_id}.{number}")

    def rival(self, writer_record: bytes | None) -> str | None:
        """The writer id that this stored value names, unless it is ours or already fenced."""
        writer_id = None if writer_record is None else unpack_writer(writer_record)
        return None if writer_id in self._harmless else writer_id

    async def fence(self, writer_id: str) -> None:
        async with self._mutex:
            if writer_id not in self._harmless:
                async with self._connection.transactional(writer_id):
                    self._harmless.add(writer_id)
