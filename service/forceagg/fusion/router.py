"""Deliver each event to the task that owns its receiver."""

from forceagg.contract.events import Observation, SensorPosition, SensorSetting
from forceagg.contract.records import InRecord
from forceagg.fusion.events import Event
from forceagg.fusion.serde import repartition
from forceagg.fusion.task import Task, TaskSet


class Router:
    """Applies an event at once if its task is local, or else writes it to the internal topic.

    Local delivery is safe because all the tasks of an instance commit in one transaction.
    """

    def __init__(self, tasks: TaskSet) -> None:
        self._tasks = tasks
        self.deliver_locally = False
        """If true, events between local tasks skip the internal topic. Set it only once that
        topic is drained, or the events would be reordered."""

    def route(self, event: Event, sender: Task, origin: InRecord | None = None) -> None:
        """An observation comes with the record of its `origin`, which a dead letter would need."""
        if isinstance(event, Observation):
            self._send(event, sender, self._tasks.owner_of(event.object_id), origin)
        elif isinstance(event, SensorPosition | SensorSetting):
            for number in range(self._tasks.partitions):
                self._send(event, sender, number)
        else:
            self._send(event, sender, self._tasks.owner_of(event[1]))

    def _send(
        self, event: Event, sender: Task, number: int, origin: InRecord | None = None
    ) -> None:
        receiver = self._tasks.by_number.get(number)
        if receiver is sender or (receiver is not None and self.deliver_locally):
            receiver.apply(event, self._tasks.now, origin)
        else:
            record = repartition.encode(event, sender.codec, origin)
            sender.changes.repartition.append((number, sender.order.stamp(record, sender.number)))

    def flush(self) -> None:
        """Deliver all waiting events, and all events that follow from those."""
        owner_of, delivered = self._tasks.owner_of, True
        while delivered:
            delivered = False
            for task in self._tasks:
                events, task.changes.events = task.changes.events, []
                for event in events:
                    self._send(event, task, owner_of(event[1]))
                    delivered = True
