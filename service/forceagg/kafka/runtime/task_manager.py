"""The life of each task on this instance, from its assignment to its handover."""

import asyncio
import logging
import time
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto

from forceagg.fusion.task import TaskSet
from forceagg.kafka.client.errors import cancel_all
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.runtime.offsets import OffsetTracker
from forceagg.kafka.state.restore import Restored, Restorer
from forceagg.monitoring.metrics import PartitionStatus

log = logging.getLogger(__name__)


class TaskState(Enum):
    RESTORING = auto()
    """Its last owner is being fenced, and its changelog read."""
    RESTORED = auto()
    """It is waiting a moment for the restores that began with it."""
    RUNNING = auto()
    """It is in the `TaskSet`, and its input is read."""
    REVOKED = auto()
    """It is still in the `TaskSet`, for one last checkpoint."""
    CLOSED = auto()


TRANSITIONS = {
    TaskState.RESTORING: {TaskState.RESTORED, TaskState.CLOSED},
    TaskState.RESTORED: {TaskState.RUNNING, TaskState.CLOSED},
    TaskState.RUNNING: {TaskState.REVOKED},
    TaskState.REVOKED: {TaskState.CLOSED},
}


@dataclass
class _ManagedTask:
    restore: asyncio.Task[Restored]
    state: TaskState = TaskState.RESTORING


class TaskManager:
    """Owns the state of each task, and is the only one to change the `TaskSet`.

    The stream loop calls it between steps. After an error the whole manager is discarded.
    """

    def __init__(
        self, context: ServiceContext, tasks: TaskSet, restorer: Restorer, offsets: OffsetTracker
    ) -> None:
        self._context = context
        self._tasks = tasks
        self._restorer = restorer
        self._offsets = offsets
        self._managed: dict[int, _ManagedTask] = {}

    def in_state(self, *states: TaskState) -> set[int]:
        return {number for number, managed in self._managed.items() if managed.state in states}

    @property
    def is_restoring(self) -> bool:
        return bool(self.in_state(TaskState.RESTORING, TaskState.RESTORED))

    def revoke(self, owned: Collection[int]) -> set[int]:
        """Revoke the running tasks that are not `owned`. Commit, then call `close_revoked`."""
        revoked = self.in_state(TaskState.RUNNING).difference(owned)
        for number in revoked:
            self._move(number, TaskState.REVOKED)
        return revoked

    def close_revoked(self) -> None:
        for number in self.in_state(TaskState.REVOKED):
            del self._tasks.by_number[number]
            self._offsets.remove_task(number)
            self._move(number, TaskState.CLOSED)

    async def cancel_restores(self, owned: Collection[int]) -> None:
        """Close the tasks that have not begun to run, unless they are `owned`."""
        unwanted = self.in_state(TaskState.RESTORING, TaskState.RESTORED).difference(owned)
        await cancel_all([self._managed[number].restore for number in unwanted])
        for number in unwanted:
            self._move(number, TaskState.CLOSED)

    def start_restores(self, owned: set[int], handed_over: Collection[int]) -> None:
        metrics, health = self._context.metrics, self._context.health
        for number in metrics.partitions.keys() - owned:
            del metrics.partitions[number]
            health.clear(f"partition {number}")
        for number in sorted(owned - self._managed.keys()):
            metrics.partitions[number] = PartitionStatus()
            health.hold(f"partition {number}", "restoring")
            restoring = self._restorer.restore(number, number in handed_over)
            self._managed[number] = _ManagedTask(asyncio.create_task(restoring))

    def run_restored(self) -> list[Restored]:
        """Start the tasks whose restore has ended, and return them. Raises a restore's error."""
        for number in self.in_state(TaskState.RESTORING):
            if self._managed[number].restore.done():
                self._move(number, TaskState.RESTORED)
        ready = [
            self._managed[n].restore.result() for n in sorted(self.in_state(TaskState.RESTORED))
        ]
        # On a cold start, a running task would take the processor from the other restores.
        is_cold_start = self.in_state(TaskState.RESTORING) and not self._tasks.by_number
        now = time.monotonic()
        if is_cold_start and all(now < one.finished_at + 2 * one.seconds for one in ready):
            return []
        for restored in ready:
            number, keys = restored.task.number, restored.task.stats().keys
            self._tasks.by_number[number] = restored.task
            self._offsets.add_task(restored.task, restored.offsets, restored.origins)
            self._move(number, TaskState.RUNNING)
            log.info("partition %d: restored %d records in %.2f s", number, keys, restored.seconds)
        return ready

    def _move(self, number: int, state: TaskState) -> None:
        managed = self._managed[number]
        assert state in TRANSITIONS[managed.state], f"task {number}: {managed.state} to {state}"
        managed.state = state
        if state is TaskState.CLOSED:
            del self._managed[number]
