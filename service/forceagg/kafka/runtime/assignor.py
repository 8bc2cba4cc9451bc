"""Membership: which partition numbers this instance should work on.

The group's consumer reads nothing, and its listener only takes notes. So heartbeats go on during
a restore, and an eager rebalance does not interrupt the partitions that stay.
"""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from typing import Any

import orjson
from aiokafka import ConsumerRebalanceListener
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)

from forceagg.kafka.context import Context

log = logging.getLogger(__name__)


def balance(partitions: int, owned: Mapping[str, Iterable[int]]) -> dict[str, list[int]]:
    """Even shares that move as few partitions as they can, because a move costs a restore."""
    free = set(range(partitions))
    claims = {member: sorted(free.intersection(held)) for member, held in sorted(owned.items())}
    members = sorted(claims, key=lambda member: -len(claims[member]))
    each, spare = divmod(partitions, len(members))
    sizes = {member: each + (place < spare) for place, member in enumerate(members)}
    shares = {}
    for member in members:
        shares[member] = [number for number in claims[member] if number in free][: sizes[member]]
        free.difference_update(shares[member])
    for member in members:
        shares[member] += sorted(free)[: sizes[member] - len(shares[member])]
        free.difference_update(shares[member])
    return shares


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """Serves aiokafka as both the listener and the assignor."""

    name = "forceagg-sticky"

    def __init__(self, context: Context, partitions: int) -> None:
        self._context, self._partitions = context, partitions
        self._consumer: Any = None
        self.owned: set[int] = set()
        self.handed_over: set[int] = set()
        """Partitions that some member held at the last rebalance, and so will let go of."""
        self.settled = asyncio.Event()
        context.health.hold("group", "joining")

    async def stay(self) -> None:
        """Be a member until cancelled, or until a fault is raised."""
        context = self._context
        session_ms = round(context.group.session_timeout * 1000)
        joining = context.connection.consumer(
            group_id=context.names.app_id,
            partition_assignment_strategy=[self],
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(1000, session_ms // 4),
            # A join is answered only when every member has joined or timed out.
            request_timeout_ms=session_ms + 20_000,
        )
        try:
            async with joining as self._consumer:
                self._consumer.subscribe([context.topics.internal], listener=self)
                while True:
                    await self._consumer.getmany(timeout_ms=1000)
        finally:
            self.settled.clear()

    def on_partitions_revoked(self, revoked: object) -> None:
        self.settled.clear()

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._consumer.pause(*assigned)
        self.owned = {source.partition for source in assigned}
        self._context.metrics.rebalances.inc()
        log.info("this instance owns partitions %s of %d", sorted(self.owned), self._partitions)
        self.settled.set()

    def metadata(self, topics: Iterable[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, list(topics), orjson.dumps(sorted(self.owned)))

    def assign(self, cluster: object, members: Mapping[str, Any]) -> dict[str, Any]:
        owned = {member: orjson.loads(metadata.user_data) for member, metadata in members.items()}
        topic = self._context.topics.internal
        held = orjson.dumps([number for numbers in owned.values() for number in numbers])
        return {
            member: ConsumerProtocolMemberAssignment(0, [(topic, share)], held)
            for member, share in balance(self._partitions, owned).items()
        }

    def on_assignment(self, assignment: Any) -> None:
        self.handed_over = set(orjson.loads(assignment.user_data or b"[]")) - self.owned
