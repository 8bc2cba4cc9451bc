"""One feed, written as several tools would write it."""

import tomllib
from random import Random

import pandas as pd

from forceagg import load_catalogue, parse_catalogue
from tests.support import DATA
from tests.support.feeds import START, assignment

INPUTS = DATA / "inputs"
SMALL = load_catalogue(INPUTS / "catalogue.toml")
TYPES = ["MBT", "IFV", "SPG", "TRUCK", "FUEL"]
NUMBERED = parse_catalogue(
    tomllib.loads((INPUTS / "catalogue.toml").read_text())
    | {"groups": {str(number): [name] for number, name in enumerate(TYPES)}}
)


def sightings(seed):
    random = Random(seed)
    return [
        {
            "object_id": number // 2,
            "cluster_id": number // 8,
            "report_id": f"Zürich{number}",
            "time": START + number,
            "lat": number // 2 * 7 + random.randint(1, 9) / 1024,
            "lon": number // 2 * 28 - 170.5,
            "scores": {
                own: random.randint(1, 49) / 100
                for own in random.sample(TYPES, random.randint(1, 2))
            },
        }
        for number in range(24)
    ]


def rest(row, *dropped):
    return {key: value for key, value in row.items() if key not in ("scores", *dropped)}


def native(rows, label="types", score="mass", name=str):
    return [
        message
        for row in rows
        for message in (
            assignment(str(row["object_id"]), str(row["cluster_id"]), time=row["time"]),
            rest(row, "cluster_id", "lat", "lon")
            | {"position": {"lat": row["lat"], "lon": row["lon"]}}
            | {"propositions": [{label: name(k), score: v} for k, v in row["scores"].items()]},
        )
    ]


def long(rows):
    return pd.DataFrame(
        [
            rest(row) | {"label": k, "confidence": v}
            for row in rows
            for k, v in row["scores"].items()
        ]
    )


def wide(rows):
    return pd.DataFrame([rest(row) | row["scores"] for row in rows])
