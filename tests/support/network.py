"""The service's own ingest path on several instances, with a simulated broker.

Internal records are delivered late, and instances restart from their changelog.
"""

from collections import Counter, defaultdict, deque
from itertools import count
from random import Random

import orjson

from forceagg.contract.records import InRecord
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.formats.mapping.inputs import Inputs
from forceagg.formats.readers.reader import Readers
from forceagg.fusion.clusters.scoring import new_engine
from forceagg.fusion.ingest import Ingestor, SpecialTopics
from forceagg.fusion.router import Router
from forceagg.fusion.scheduler import Scheduler
from forceagg.fusion.serde.changelog import Origins, offsets_record, unpack_order
from forceagg.fusion.serde.cluster_records import ClusterCodec
from forceagg.fusion.serde.keys import owner_of
from forceagg.fusion.serde.loading import Loader
from forceagg.fusion.task import Task, TaskSet
from forceagg.kafka.state.bootstrap import as_published
from tests.support.feeds import EXAMPLE, START, encoded

NOW = (START + 10**6) * 10**6
TOPICS = SpecialTopics("assignments", "internal")


def entries_of(store):
    """The objects, clusters and all else in a changelog's records."""
    found = Loader(ClusterCodec(EXAMPLE)).entries(dict(store))
    return [entry for entry in found if not isinstance(entry, int)]


class Instance:
    def __init__(self, partitions, reader):
        self.tasks = TaskSet(partitions)
        router = Router(self.tasks)
        router.deliver_locally = True
        engine = new_engine(EngineSettings())
        self.scheduler = Scheduler(self.tasks, router, engine, count().__next__)
        self.ingestor = Ingestor(self.tasks, router, reader, TOPICS)


class Network:
    """Records between two tasks keep their order, and nothing else does."""

    def __init__(self, seed, assignment=((0,), (1,), (2, 3))):
        self.random, self.assignment, self.offsets = Random(seed), assignment, count()
        self.size = sum(map(len, assignment))
        self.stores, self.instances = [{} for _ in range(self.size)], {}
        self.links, self.final, self.versions = defaultdict(deque), {}, {}
        self.objects, self.objects_log, self.delivered = {}, [], []
        self.now = NOW
        self.state_id, self.epochs, self.offset_records = "first", count(1), {}
        self.refusals, self.outcomes, self.warnings = [], Counter(), Counter()
        self.restart_all(EXAMPLE)

    def restart_all(self, catalogue, inputs=None, publish_objects=False, interval=0, **retention):
        self.publish_objects, self.interval = publish_objects, interval
        stated = {key: value for key, value in retention.items() if value}
        self.catalogue, self.retention = catalogue, RetentionSettings(**stated)
        self.reader = Readers(catalogue, Inputs(InputSettings(**inputs or {})))
        for numbers in self.assignment:
            self.restart(numbers[0])

    def restart(self, number):
        instance = Instance(self.size, self.reader)
        for own in next(numbers for numbers in self.assignment if number in numbers):
            records = list(self.stores[own].items())
            instance.tasks.by_number[own] = task = Task(
                self.catalogue, self.retention, own, self.publish_objects, self.interval
            )
            list(task.restore(dict(self.random.sample(records, len(records)))))
            task.order = unpack_order(self.offset_records.get(own))
            task.order.state_id, task.order.epoch = self.state_id, next(self.epochs)
            self.instances[own] = instance

    def move(self, stores):
        """Go on from these copies, under new offsets, with every internal record to come again."""
        self.stores, self.state_id, self.offsets, self.offset_records = stores, "copy", count(), {}
        self.restart_all(self.catalogue)
        for link, record in self.delivered:
            self.links[link].append(record)
        on_topic = defaultdict(dict)
        for key, unit in self.final.items():
            published = as_published(encoded(unit | {"version": self.versions[key]}))
            on_topic[owner_of(unit["cluster_id"], self.size)][tuple(key.split("/"))] = published
        for number, instance in self.instances.items():
            instance.tasks.by_number[number].reconcile(on_topic[number])
        for number in self.instances:
            self.commit(number, 1)

    def commit(self, number, budget=None):
        instance = self.instances[number]
        instance.tasks.advance_clock(self.now)
        if budget is None or self.random.random() < 0.7:
            instance.scheduler.work(budget)
        for own, changes in instance.scheduler.collect().items():
            store, order = self.stores[own], instance.tasks.by_number[own].order
            self.offset_records[own] = offsets_record({}, Origins(), order)
            for key, value in changes.state.items():
                store.pop(key, None) if value is None else store.update({key: value})
            assert instance.tasks.by_number[own].stats().keys == len(store)
            for owner, record in changes.repartition:
                self.links[own, owner].append(record)
            # An object that comes and goes between two commits leaves only its tombstone.
            for key, value in changes.objects.items():
                self.objects.pop(key, None) if value is None else self.objects.update({key: value})
            self.objects_log += changes.objects.items()
            self.refusals += changes.refusals
            self.outcomes += changes.outcomes
            self.warnings += changes.warnings
            for key, value, _ in changes.results:
                self._publish(key, value)

    def _publish(self, key, value):
        if value is None:
            del self.final[key]
            return
        self.final[key] = orjson.loads(value)
        version = self.final[key].pop("version")
        assert version > self.versions.get(key, 0)
        self.versions[key] = version

    def ingest(self, topic, number, key, value, headers=()):
        """Records have the timestamp `now`, so only their offsets order them."""
        record = InRecord(topic, number, next(self.offsets), self.now // 1000, key, value, headers)
        self.instances[number].ingestor.ingest([record], self.now)

    def receive(self, topic, number, key, value, headers=(), budget=1):
        self.ingest(topic, number, key, value, headers)
        self.commit(number, budget)

    def deliver(self, budget=None):
        link = self.random.choice([link for link, queue in self.links.items() if queue])
        self.delivered.append((link, record := self.links[link].popleft()))
        self.receive(TOPICS.internal, link[1], *record, budget=budget)

    def play(self, feed, restarts=0.0, partition=None):
        return self.play_records([(None, encoded(own)) for own in feed], restarts, partition)

    def play_records(self, records, restarts=0.0, partition=None):
        """Each is a topic, or None for either input topic, and a value for any partition."""
        for topic, value in records:
            number = self.random.randrange(self.size) if partition is None else partition
            topic = topic or self.random.choice(["reports", TOPICS.assignments])
            self.ingest(topic, number, None, value)
            if self.random.random() < 0.3:
                continue  # The next commit covers several records.
            self._stir(number, restarts)
        return self.settle(restarts)

    def _stir(self, number, restarts):
        """Do some of the work, and commit. Then some internal records arrive."""
        self.commit(number, self.random.choice([1, 1, 9]))
        if self.random.random() < restarts:
            self.restart(number)
        while any(self.links.values()) and self.random.random() < 0.45:
            self.deliver(budget=1)

    def settle(self, restarts=0.0):
        """Until no work is left. `now` advances by as much as the publish intervals need."""
        for number in range(self.size):
            self._stir(number, restarts)
        while True:
            for number in range(self.size):
                self.commit(number)
            while any(self.links.values()):
                self.deliver()
            schedulers = [instance.scheduler for instance in self.instances.values()]
            if not any(own.busy for own in schedulers):
                if not (releases := list(filter(None, (own.next_release for own in schedulers)))):
                    return self.final
                self.now = max(self.now, *releases)

    def left_out(self):
        return sum(
            instance.tasks.by_number[number].stats().left_out
            for number, instance in self.instances.items()
        )
