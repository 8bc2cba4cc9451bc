"""Instances that pass events late and restart from their state, with no broker."""

from collections import defaultdict, deque
from itertools import count
from random import Random

import orjson

from forceagg.contract.events import Arrival, Report
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.formats.reader import Reader
from forceagg.fusion.clusters.scoring import new_engine
from forceagg.fusion.scheduler import Scheduler, owner_of
from forceagg.fusion.task import Task
from tests.support.feeds import (
    EXAMPLE,
    START,
)

NOW = (START + 10**6) * 10**6


class Network:
    """Events between two instances keep their order, and nothing else does."""

    def __init__(self, seed, shares=((0,), (1,), (2, 3))):
        self.random, self.numbers, self.offsets = Random(seed), shares, count()
        self.size = sum(map(len, shares))
        self.stores, self.shares = [{} for _ in range(self.size)], {}
        self.links, self.final, self.versions = defaultdict(deque), {}, {}
        self.restart_all(EXAMPLE)

    def restart_all(self, catalogue, inputs=None, **retention):
        self.catalogue, self.retention = catalogue, RetentionSettings(**retention)
        self.reader = Reader(catalogue, InputSettings(**inputs or {}))
        for numbers in self.numbers:
            self.restart(numbers[0])

    def restart(self, number):
        share = Scheduler(new_engine(EngineSettings()), self.size, count().__next__)
        share.direct = True
        for held in next(numbers for numbers in self.numbers if number in numbers):
            records = list(self.stores[held].items())
            share.partitions[held] = partition = Task(self.catalogue, self.retention, held)
            partition.restore(self.random.sample(records, len(records)))
            partition.finish_restore()
            self.shares[held] = share

    def commit(self, number, budget=None):
        share = self.shares[number]
        if budget is None or self.random.random() < 0.7:
            share.work(budget)
        for held, changes in share.collect().items():
            store = self.stores[held]
            for key, value in changes.state.items():
                store.pop(key, None) if value is None else store.update({key: value})
            assert share.partitions[held].stats().keys == len(store)
            for owner, *record in changes.forwards:
                self.links[held, owner].append(record)
            for key, value, _ in changes.results:
                if value is None:
                    del self.final[key]
                    continue
                self.final[key] = orjson.loads(value)
                version = self.final[key].pop("version")
                assert version > self.versions.get(key, 0)
                self.versions[key] = version

    def deliver(self, budget=None):
        link = self.random.choice([link for link, queue in self.links.items() if queue])
        share = self.shares[link[1]]
        share.receive(share.partitions[link[1]], *self.links[link].popleft())
        self.commit(link[1], budget)

    def play(self, feed, restarts=0.0):
        for message in feed:
            arrival = Arrival(NOW, next(self.offsets), True, NOW)
            events, number = (
                self.reader.read(message, arrival, []),
                self.random.randrange(self.size),
            )
            if isinstance(events[0], Report):
                number = owner_of(events[0].object_id, self.size)
            for event in events:
                self.shares[number].take(event, self.shares[number].partitions[number])
            self.commit(number, budget=1)
            while any(self.links.values()) and self.random.random() < 0.45:
                self.deliver(budget=1)
            if self.random.random() < restarts:
                self.restart(number)
        for number in range(self.size):
            self.commit(number)
        while any(self.links.values()):
            self.deliver()
        return self.final

    def left_out(self):
        return sum(
            share.partitions[number].stats().left_out for number, share in self.shares.items()
        )
