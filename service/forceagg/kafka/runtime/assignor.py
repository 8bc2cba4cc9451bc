"""Which partitions this instance should work on, as the consumer group decides.

The group's consumer reads nothing, and a rebalance only updates `Membership.owned`. So heartbeats
go on during a restore, and an eager rebalance does not interrupt the partitions that stay.
"""

import asyncio
import logging
from collections.abc import Iterable, Mapping

import orjson

from forceagg.kafka.context import ServiceContext

log = logging.getLogger(__name__)


def balance(partitions: int, owned: Mapping[str, Iterable[int]]) -> dict[str, list[int]]:
    """An even, sticky assignment. It moves as few partitions as it can, as each costs a restore."""
    free = set(range(partitions))
    held = {member: sorted(free.intersection(numbers)) for member, numbers in sorted(owned.items())}
    members = sorted(held, key=lambda member: -len(held[member]))
    each, spare = divmod(partitions, len(members))
    sizes = {member: each + 1 if rank < spare else each for rank, member in enumerate(members)}
    assignment = {}
    for member in members:
        assignment[member] = [number for number in held[member] if number in free][: sizes[member]]
        free.difference_update(assignment[member])
    for member in members:
        assignment[member] += sorted(free)[: sizes[member] - len(assignment[member])]
        free.difference_update(assignment[member])
    return assignment


class Membership:
    """This instance as a `GroupMember`. Its user data lists the partitions that it owns.

    The names of its inputs follow in that list, for a view to see how far it lags.
    """

    protocol = "forceagg-sticky"

    def __init__(self, context: ServiceContext, partitions: int) -> None:
        self._context = context
        self._partitions = partitions
        self.owned: set[int] = set()
        self.handed_over: set[int] = set()
        """Partitions that another member owned at the last rebalance, and so will hand over."""
        self.stable = asyncio.Event()
        """Set while the instance is in the group, and no rebalance is under way."""
        context.health.hold("group", "joining")

    async def run(self) -> None:
        """Until cancelled. Raises `KAFKA_ERRORS` or `SetupError`."""
        context = self._context
        try:
            await context.connection.stay_in_group(
                context.names.app_id, context.topics.internal, context.group.session_timeout, self
            )
        finally:
            self.stable.clear()

    def user_data(self) -> bytes:
        return orjson.dumps([*sorted(self.owned), *self._context.topics.inputs])

    def assign(self, members: Mapping[str, bytes]) -> tuple[dict[str, list[int]], bytes]:
        owned = {member: orjson.loads(user_data) for member, user_data in members.items()}
        all_owned = [
            number for numbers in owned.values() for number in numbers if type(number) is int
        ]
        return balance(self._partitions, owned), orjson.dumps(all_owned)

    def on_revoked(self) -> None:
        self.stable.clear()

    def on_assigned(self, partitions: set[int], user_data: bytes) -> None:
        self.handed_over = set(orjson.loads(user_data or b"[]")) - self.owned
        self.owned = partitions
        self._context.metrics.rebalances.inc()
        log.info("this instance owns partitions %s of %d", sorted(partitions), self._partitions)
        self.stable.set()
