"""A consumer of partitions that the caller assigns by hand."""

from collections.abc import Iterable
from typing import Any

import aiokafka
from aiokafka.errors import OffsetOutOfRangeError

from forceagg.contract.records import InRecord, Offsets, TopicPartition
from forceagg.kafka.client import patches
from forceagg.kafka.client.errors import ClientError, deadline


class FetchError(ClientError):
    """A fetch failed halfway. Any partition's position may have moved, so seek all again."""

    def __init__(self, text: str, out_of_range: TopicPartition | None = None) -> None:
        super().__init__(text)
        self.out_of_range = out_of_range


class Consumer:
    """Every coroutine may raise `KAFKA_ERRORS`."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def assign(self, sources: Iterable[TopicPartition]) -> None:
        self._client.assign(_native(sources))

    def seek(self, source: TopicPartition, offset: int) -> None:
        self._client.seek(aiokafka.TopicPartition(*source), offset)

    def fetch_all_together(self) -> None:
        patches.fetch_all_together(self._client)

    async def poll(
        self, seconds: float = 0, max_records: int | None = None, only: TopicPartition | None = None
    ) -> dict[TopicPartition, list[InRecord]]:
        """Wait up to `seconds` for the first record. Raises `FetchError`."""
        sources = _native([only] if only else [])
        try:
            fetched: dict[TopicPartition, list[InRecord]] = await self._client.getmany(
                *sources, timeout_ms=max(0, seconds) * 1000, max_records=max_records
            )
        except OffsetOutOfRangeError as error:
            ((topic, number),) = error.args[0]
            text = f"an offset of {topic} partition {number} is out of range"
            raise FetchError(text, (topic, number)) from None
        except UnicodeDecodeError:
            patches.read_leniently()
            raise FetchError("a header's name is not UTF-8") from None
        return fetched

    async def position(self, source: TopicPartition) -> int:
        """It returns at once after a `seek`. Before one, put it under a deadline."""
        return int(await self._client.position(aiokafka.TopicPartition(*source)))

    def high_watermark(self, source: TopicPartition) -> int | None:
        """As of the last fetch, as is `last_stable_offset`."""
        offset: int | None = self._client.highwater(source)
        return offset

    def last_stable_offset(self, source: TopicPartition) -> int | None:
        offset: int | None = self._client.last_stable_offset(source)
        return offset

    async def beginning_offsets(self, sources: Iterable[TopicPartition]) -> Offsets:
        async with deadline():
            return dict(await self._client.beginning_offsets(_native(sources)))

    async def end_offsets(self, sources: Iterable[TopicPartition]) -> Offsets:
        """High watermarks if the consumer is `read_uncommitted`; else last stable offsets."""
        async with deadline():
            return dict(await self._client.end_offsets(_native(sources)))


def _native(sources: Iterable[TopicPartition]) -> list[Any]:
    return [aiokafka.TopicPartition(*source) for source in sources]
