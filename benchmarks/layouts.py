"""Ground vehicles as the authors of DCS World missions placed them, from ../shared/layouts."""

import csv
from collections import Counter, defaultdict
from math import prod
from statistics import mean

import tomlkit

from forceagg import parse_catalogue
from forceagg.simulation.postures import Force, Unit, Vehicle
from tests.support import ROOT

FOLDER = ROOT.parent / "shared" / "layouts"


def rows_of(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def mission(rows):
    """A catalogue with a template for each make-up of 2 to 24 vehicles in it, and its force."""
    vehicles = [
        Vehicle(own["id"], own["type"], complex(float(own["x"]), float(own["y"]))) for own in rows
    ]
    groups, names, units = defaultdict(list), {}, []
    for row in rows:
        groups[row["group"]].append(row)
    for name, members in groups.items():
        counts = Counter(own["type"] for own in members)
        template = None
        if 2 <= len(members) <= 24 and prod(count + 1 for count in counts.values()) <= 1500:
            template = names.setdefault(tuple(sorted(counts.items())), f"t{len(names)}")
        units.append(Unit("platoon", name, template, frozenset(own["id"] for own in members)))
    level = {
        "name": "platoon",
        "seen": 0.9,
        "templates": {name: dict(own) for own, name in names.items()},
    }
    types = sorted({own["type"] for own in rows})
    method = {"selection": "probability"}
    return {"types": types, "method": method, "levels": [level]}, Force(vehicles, units)


def missions():
    found = {path.stem: mission(rows_of(path)) for path in sorted(FOLDER.glob("*.csv"))}
    return {name: (parse_catalogue(data), force) for name, (data, force) in found.items()}


def all_missions(catalogue_path):
    """All as one force, side by side. Their catalogue is written to the path."""
    rows = []
    for number, path in enumerate(sorted(FOLDER.glob("*.csv"))):
        own = rows_of(path)
        east, north = (mean(float(row[axis]) for row in own) for axis in "xy")
        for row in own:
            moved = {
                "x": float(row["x"]) - east + 700_000 * (number % 3 - 1),
                "y": float(row["y"]) - north + 700_000 * (number // 3 - 1),
            }
            rows.append(row | moved | {key: f"{number}-{row[key]}" for key in ("id", "group")})
    data, force = mission(rows)
    catalogue_path.write_text(tomlkit.dumps(data))
    return force
