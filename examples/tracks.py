"""A clustering service of your own: the objects topic in, assignments out.

This one is DBSCAN. `forceagg cluster` finds more units, so use it only as a pattern. It needs
scikit-learn and confluent-kafka, and a service that runs with `--publish-objects`.

    python examples/tracks.py HOST:PORT [APP_ID]
"""

import json
import sys
import time
from collections import Counter
from uuid import uuid4

import numpy as np
from confluent_kafka import Consumer, Producer
from sklearn.cluster import DBSCAN

EARTH = 6_371_000
LEVELS = [("object", "platoon", 300), ("platoon", "company", 1500), ("company", "battalion", 5000)]
"""Each level's members, its name, and the most metres from a member to its nearest fellow."""


def point_of(position):
    """In three dimensions there is no date line to mind."""
    lat, lon = np.radians([position["lat"], position["lon"]])
    return EARTH * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def groups_of(objects, reach):
    if not objects:
        return []
    labels = DBSCAN(eps=reach, min_samples=2).fit_predict(
        [point_of(one["position"]) for one in objects]
    )
    return [
        [objects[at] for at in np.flatnonzero(labels == label)] for label in range(labels.max() + 1)
    ]


def is_ours(record):
    """An object that someone else has assigned stays as it is."""
    return record["position"] and (record["assignment"] or {"overridable": True})["overridable"]


def memberships(objects, level, reach, sent):
    """The clusters that differ from those `sent`. An id is handed on by shared members."""
    earlier = {member: cluster for cluster, members in sent.items() for member in members}
    found = {}
    for group in sorted(groups_of(objects, reach), key=len, reverse=True):
        names = sorted(one["object_id"] for one in group)
        votes = Counter(earlier[name] for name in names if name in earlier)
        heir = next((cluster for cluster, _ in votes.most_common() if cluster not in found), None)
        found[heir or f"{level}-{uuid4().hex[:8]}"] = names
    # A cluster that is gone gets an empty membership.
    return {one: found.get(one, []) for one in sent | found if found.get(one) != sent.get(one)}


def main(servers, app_id="forceagg"):
    consumer = Consumer(
        {
            "bootstrap.servers": servers,
            "group.id": f"{app_id}.example",
            "isolation.level": "read_committed",
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,  # The topic is compacted, so read all of it at each start.
        }
    )
    consumer.subscribe([f"{app_id}.objects"])
    producer = Producer({"bootstrap.servers": servers})
    objects, sent = {}, {level: {} for _, level, _ in LEVELS}
    while True:
        for record in consumer.consume(100_000, timeout=1):
            if record.error() is None and record.value() is None:
                objects.pop(record.key(), None)
            elif record.error() is None:
                objects[record.key()] = json.loads(record.value())
        for below, level, reach in LEVELS:
            own = [one for one in objects.values() if one["object_level"] == below and is_ours(one)]
            changes = memberships(own, level, reach, sent[level])
            for cluster, members in changes.items():
                message = {"cluster_id": cluster, "level": level, "members": members}
                message |= {"overridable": True, "time": time.time()}
                producer.produce(f"{app_id}.assignments", json.dumps(message), cluster)
            sent[level] = {
                one: members for one, members in (sent[level] | changes).items() if members
            }
        producer.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
