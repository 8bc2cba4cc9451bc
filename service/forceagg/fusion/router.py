"""Deliver each event to the task that owns its receiver."""

from forceagg.contract.events import SensorEvent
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

    @property
    def all_local(self) -> bool:
        return self.deliver_locally and len(self._tasks.by_number) == self._tasks.partitions

    def local_task(self, number: int, sender: Task) -> Task | None:
        """The task with this number, if `sender` can reach it without Kafka."""
        if number == sender.number:
            return sender
        return self._tasks.by_number.get(number) if self.deliver_locally else None

    def route(self, event: Event, sender: Task) -> None:
        if isinstance(event, SensorEvent):
            for number in range(self._tasks.partitions):
                self._send(event, sender, number)
        else:
            self._send(event, sender, self._tasks.owner_of(event[1]))

    def _send(self, event: Event, sender: Task, number: int) -> None:
        if receiver := self.local_task(number, sender):
            receiver.apply(event, self._tasks.now)
        else:
            record = sender.order.stamp(repartition.encode(event, sender.codec), sender.number)
            sender.changes.repartition.append((number, record))

    def flush(self) -> None:
        """Deliver all waiting events, and all events that follow from those."""
        delivered = True
        while delivered:
            delivered = False
            for task in self._tasks:
                for event in task.take_events():
                    self.route(event, task)
                    delivered = True
