"""Several partitions that pass events late and restart from their state, with no broker."""

import tomllib
from collections import defaultdict, deque
from itertools import count
from random import Random

import orjson
import pytest

from forceagg import parse_catalogue
from forceagg.contract.events import Arrival
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.formats.reader import Reader
from forceagg.fusion.partition import Partition, new_engine, owner_of
from forceagg.fusion.stored.codec import StateFormatError
from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support.feeds import (
    EXAMPLE,
    START,
    busy_feed,
    platoon,
    replayed,
    report,
    roster,
    shuffled,
)

NOW = (START + 10**6) * 10**6


class Network:
    """Events between two partitions keep their order, and nothing else does."""

    def __init__(self, seed, size=3):
        self.random, self.size, self.offsets = Random(seed), size, count()
        self.stores, self.partitions = [{} for _ in range(size)], [None] * size
        self.links, self.final, self.versions = defaultdict(deque), {}, {}
        self.restart_all(EXAMPLE)

    def restart_all(self, catalogue, **retention):
        self.catalogue, self.retention = catalogue, RetentionSettings(**retention)
        self.reader = Reader(catalogue, InputSettings())
        for number in range(self.size):
            self.restart(number)

    def restart(self, number):
        engine, records = new_engine(EngineSettings()), list(self.stores[number].items())
        own = Partition(self.catalogue, self.retention, engine, number, self.size, count().__next__)
        for record in self.random.sample(records, len(records)):
            own.restore(*record)
        own.finish_restore()
        self.partitions[number] = own

    def commit(self, number, budget=None):
        changes, store = self.partitions[number].settle(budget), self.stores[number]
        for key, value in changes.state.items():
            store.pop(key, None) if value is None else store.update({key: value})
        assert self.partitions[number].census().keys == len(store)
        for owner, *record in changes.forwards:
            self.links[number, owner].append(record)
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
        self.partitions[link[1]].receive(*self.links[link].popleft())
        self.commit(link[1], budget)

    def play(self, feed, restarts=0.0):
        for message in feed:
            arrival, number = (
                Arrival(NOW, next(self.offsets), True, NOW),
                self.random.randrange(self.size),
            )
            if "cluster_id" in message:
                for event in self.reader.assignments(message, arrival):
                    self.partitions[number].send(event)
            else:
                number = owner_of(message["object_id"], self.size)
                self.partitions[number].report(self.reader.report(message, arrival))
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
        return sum(own.census().left_out for own in self.partitions)


@pytest.mark.parametrize("seed", range(25))
def test_late_events_and_restarts_give_the_results_of_replay(seed):
    feed = busy_feed(seed, 5, changes=25)
    assert Network(seed).play(shuffled(feed, seed), restarts=0.03) == replayed(feed)


def test_a_restart_alone_publishes_nothing():
    network = Network(1)
    network.play(busy_feed(1, 9))
    versions = dict(network.versions)
    network.restart_all(EXAMPLE)
    network.play([])
    assert network.versions == versions


def edited(change):
    data = tomllib.loads(EXAMPLE_CATALOGUE.read_text())
    change(data)
    return parse_catalogue(data)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["types"].reverse(),
        lambda data: data["levels"][0]["templates"].update({"tank-platoon": {"MBT": 3}}),
        lambda data: data["groups"].update(armour=["MBT", "IFV"]),
        lambda data: data["sources"].update(radar=0.1),
        lambda data: data["method"].update(selection="fitness", theta_max=2),
        lambda data: data["levels"][0].update(name="Platoon"),
    ],
)
def test_after_a_change_of_catalogue_results_are_as_if_it_had_always_held(change):
    feed, network = busy_feed(2, 9), Network(2)
    network.play(feed)
    network.restart_all(edited(change))
    assert network.play([]) == replayed(feed, edited(change)) != replayed(feed)


def test_a_removed_level_dissolves_and_comes_back():
    feed, network = busy_feed(3, 9), Network(3)
    network.play(feed)
    network.restart_all(edited(lambda data: data.update(levels=data["levels"][:1])))
    assert {key.split("/")[0] for key in network.play([])} == {"platoon"}
    network.restart_all(EXAMPLE)
    assert network.play([]) == replayed(feed)


def test_a_report_that_names_a_removed_type_is_kept_left_out_and_counted():
    wider, network = edited(lambda data: data["types"].append("UAV")), Network(4)
    extra = [report("a0", "UAV", report_id="x", time=START), report("u", "UAV", time=START)]
    feed = [*platoon("a"), roster("b", "u", time=START)]
    network.restart_all(wider)
    network.play(feed + extra)
    network.restart_all(EXAMPLE)
    assert (network.play([]), network.left_out()) == (replayed(feed), 2)
    network.restart_all(wider)
    assert (network.play([]), network.left_out()) == (replayed(feed + extra, wider), 0)


def test_a_lowered_limit_on_reports_applies_to_stored_ones():
    feed, network = busy_feed(5, 9), Network(5)
    network.play(feed)
    network.restart_all(EXAMPLE, max_reports=1)
    assert network.play([]) == replayed(feed, max_reports=1) != replayed(feed)


@pytest.mark.parametrize(
    "record",
    [(b'[2,"report"]', b"[]"), (b"text", b"[]"), (b'[1,"new"]', b"[]"), (b'[1,"versions"]', b"{")],
)
def test_state_of_another_format_is_refused(record):
    with pytest.raises(StateFormatError, match="not of state format 1"):
        Network(1).partitions[0].restore(*record)
