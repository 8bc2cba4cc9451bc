"""Messages for tests, seeded feeds, and `replay` in this process."""

import time
import tomllib
from itertools import count
from random import Random

import orjson

from forceagg import load_catalogue, parse_catalogue
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.fusion.clusters.scoring import new_engine
from forceagg.offline.replay import Replay
from forceagg.simulation.sensors import Noise, Sensors
from forceagg.simulation.story import EXAMPLE_CATALOGUE

EXAMPLE = load_catalogue(EXAMPLE_CATALOGUE)
WEIGHTED = parse_catalogue(
    tomllib.loads(EXAMPLE_CATALOGUE.read_text()) | {"method": {"selection": "weighted"}}
)
START = 1_700_000_000


def report(object_id, types="MBT", mass=0.8, report_id="r", **fields):
    propositions = [{"types": types, "mass": mass}]
    return {"report_id": report_id, "object_id": object_id, "propositions": propositions, **fields}


def retraction(object_id, report_id="r", **fields):
    return {"report_id": report_id, "object_id": object_id, "retracted": True, **fields}


def assignment(object_id, cluster_id, **fields):
    return {"object_id": object_id, "cluster_id": cluster_id, **fields}


def position_update(object_id, lat, lon, **fields):
    return {"object_id": object_id, "position": {"lat": lat, "lon": lon}, **fields}


def membership(cluster_id, members, **fields):
    return {"cluster_id": cluster_id, "members": list(members), **fields}


def platoon(name, types="MBT", size=4, time=START):
    members = [f"{name}{number}" for number in range(size)]
    return [report(own, types, time=time) for own in members] + [
        membership(name, members, time=time)
    ]


def encoded(message):
    return orjson.dumps(message) if isinstance(message, dict) else message


def as_lines(messages):
    return "".join(encoded(message).decode() + "\n" for message in messages)


def busy_feed(seed, platoons=60, changes=3, positions=True):
    """Three levels, then `changes` a platoon of every kind. No two messages share a time."""
    random = Random(seed)
    sensors = Sensors(EXAMPLE, Noise(seed=seed))
    level, companies = EXAMPLE.levels[1], platoons // 3 + 1
    messages, vehicles = [], []

    def somewhere():
        return random.uniform(58, 59), random.uniform(179, 181)

    for number in range(platoons):
        for kind in sensors.seen_members(level, random.choice(level.population.templates[:4])):
            vehicles.append(f"v{len(vehicles)}")
            messages.append(assignment(vehicles[-1], f"p{number}"))
            for n, propositions in enumerate(sensors.reports(kind)):
                messages.append(report(vehicles[-1], report_id=n) | {"propositions": propositions})
        messages.append(assignment(f"p{number}", f"c{number // 3}", level="company"))
    messages += [assignment(f"c{n}", f"b{n // 3}", level="battalion") for n in range(companies)]
    for _ in range(changes * platoons):
        vehicle, unit = random.choice(vehicles), f"p{random.randrange(platoons)}"
        company = f"c{random.randrange(companies)}"
        choices = [
            report(vehicle, "IFV", 0.6, random.randrange(4), revision=random.randrange(2)),
            report(vehicle, "armour", 0.9, "extra", source="radar"),
            retraction(vehicle, random.randrange(2)),
            assignment(vehicle, unit, revision=random.randrange(2)),
            assignment(vehicle, None),
            assignment(vehicle, company, level="company", object_level="object"),
            assignment(unit, company, level="company"),
            membership(unit, random.sample(vehicles, random.randrange(5))),
            membership(company, [unit, f"p{random.randrange(platoons)}"], level="company"),
            report(unit, "tank-platoon", 0.5, object_level="platoon"),
            position_update(vehicle, *somewhere()),
            position_update(vehicle, *somewhere()),
            position_update(unit, *somewhere(), object_level="platoon"),
            report(vehicle, report_id=3) | position_update(vehicle, *somewhere()),
        ]
        messages.append(random.choice(choices if positions else choices[:-4]))
    return [message | {"time": at} for message, at in zip(messages, count(START), strict=False)]


def shuffled(messages, seed, repeats=0.3):
    random = Random(seed)
    mixed = messages + random.sample(messages, int(len(messages) * repeats))
    random.shuffle(mixed)
    return mixed


class Player:
    """`records` has all that was published, and `final` each live cluster's last, unversioned."""

    def __init__(self, catalogue=EXAMPLE, inputs=None, engine=None, **retention):
        settings = InputSettings(**inputs or {}), RetentionSettings(**retention)
        self.replay = Replay(catalogue, *settings, new_engine(engine or EngineSettings()))
        self.records, self.final = [], {}

    def play(self, *messages, each=True):
        for message in messages:
            for refusal in self.replay.take(encoded(message), time.time_ns() // 1000):
                raise refusal
            if each:
                self.publish(self.replay.settle())
        return self.publish(self.replay.settle())

    def finish(self):
        return self.publish(self.replay.finish())

    def publish(self, results):
        for key, value, _ in results:
            self.records.append((key, value and orjson.loads(value)))
            if value is None:
                self.final.pop(key, None)
            else:
                self.final[key] = orjson.loads(value)
                del self.final[key]["version"]
        return self.final

    def members(self, key):
        return [member["object_id"] for member in self.final.get(key, {"members": []})["members"]]


def replayed(messages, catalogue=EXAMPLE, **settings):
    player = Player(catalogue, **settings)
    player.play(*messages, each=False)
    return player.finish()
