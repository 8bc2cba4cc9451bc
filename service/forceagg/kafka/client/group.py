"""Membership of a consumer group, with an assignor of our own."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

from aiokafka import ConsumerRebalanceListener
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)


class GroupMember(Protocol):
    """Called on the event loop during a rebalance. No method may block or raise."""

    protocol: str

    def user_data(self) -> bytes:
        """What this member tells the group's leader when it joins."""

    def assign(self, members: Mapping[str, bytes]) -> tuple[dict[str, list[int]], bytes]:
        """On the leader: each member's partitions, and user data for all members."""

    def on_revoked(self) -> None: ...

    def on_assigned(self, partitions: set[int], user_data: bytes) -> None: ...


class GroupAdapter(ConsumerRebalanceListener):  # type: ignore[misc]
    """Serves aiokafka as both its listener and its assignor. The consumer fetches nothing."""

    def __init__(self, member: GroupMember, topic: str) -> None:
        self.name = member.protocol
        self._member = member
        self._topic = topic
        self._user_data = b""
        self._client: Any = None

    async def stay(self, client: Any) -> None:
        self._client = client
        client.subscribe([self._topic], listener=self)
        while True:
            await client.getmany(timeout_ms=1000)

    def metadata(self, topics: Iterable[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, list(topics), self._member.user_data())

    def assign(self, cluster: object, members: Mapping[str, Any]) -> dict[str, Any]:
        joined = {member: metadata.user_data for member, metadata in members.items()}
        assignment, user_data = self._member.assign(joined)
        return {
            member: ConsumerProtocolMemberAssignment(0, [(self._topic, numbers)], user_data)
            for member, numbers in assignment.items()
        }

    def on_assignment(self, assignment: Any) -> None:
        self._user_data = assignment.user_data or b""

    def on_partitions_revoked(self, revoked: object) -> None:
        self._member.on_revoked()

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._client.pause(*assigned)
        self._member.on_assigned({source.partition for source in assigned}, self._user_data)
