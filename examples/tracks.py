"""The upstream side of forceagg: positions in, cluster assignments out.

It copies a feed of reports from standard input to standard output, and adds the memberships that
DBSCAN finds on each level. It needs scikit-learn.

    python examples/tracks.py < reports.jsonl | forceagg send --bootstrap-servers HOST:PORT -
"""

import json
import sys
from collections import Counter
from itertools import count

import numpy as np
from sklearn.cluster import DBSCAN

EARTH = 6_371_000
REACH = {"platoon": 300, "company": 1500, "battalion": 5000}
"""Metres from a member to its nearest fellow, at most. Lowest level first."""
EVERY = 100
"""Messages between two runs of the clustering."""


class Level:
    """DBSCAN numbers its clusters anew each time, so ids are handed on by shared members."""

    def __init__(self, name):
        self.name, self.members, self.serials = name, {}, count(1)

    def cluster(self, points):
        """Takes a point on the unit sphere for each id. Gives messages, and each unit's point."""
        groups = self._groups(points)
        earlier = {member: unit for unit, members in self.members.items() for member in members}
        overlaps = Counter(
            (place, earlier[member])
            for place, group in enumerate(groups)
            for member in group
            if member in earlier
        )
        heirs = {}
        for (place, unit), _ in overlaps.most_common():
            if place not in heirs and unit not in heirs.values():
                heirs[place] = unit
        now = {
            heirs.get(place) or f"{self.name}-{next(self.serials)}": group
            for place, group in enumerate(groups)
        }
        # A unit that is gone gets an empty membership.
        messages = [
            {"cluster_id": unit, "level": self.name, "members": now.get(unit, [])}
            for unit in self.members | now
            if now.get(unit) != self.members.get(unit)
        ]
        self.members = now
        return messages, {unit: np.mean([points[one] for one in now[unit]], 0) for unit in now}

    def _groups(self, points):
        names = sorted(points)
        if not names:
            return []
        finder = DBSCAN(eps=REACH[self.name] / EARTH, min_samples=2)
        labels = finder.fit_predict(np.array([points[name] for name in names]))
        return [
            [name for name, found in zip(names, labels, strict=True) if found == label]
            for label in range(labels.max() + 1)
        ]


def point_of(position):
    """In three dimensions there is no date line to mind."""
    lat, lon = np.radians([position["lat"], position["lon"]])
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def main():
    levels, vehicles = [Level(name) for name in REACH], {}

    def assign():
        points = vehicles
        for level in levels:
            messages, points = level.cluster(points)
            for message in messages:
                print(json.dumps(message))
        sys.stdout.flush()

    for number, line in enumerate(filter(str.strip, sys.stdin), 1):
        report = json.loads(line)
        print(line.strip())
        if "position" in report:
            vehicles[str(report["object_id"])] = point_of(report["position"])
        if number % EVERY == 0:
            assign()
    assign()


if __name__ == "__main__":
    main()
