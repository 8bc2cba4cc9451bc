"""A tracker's rows: a label, a position and a cluster for every vehicle on every frame.

Arguments: any of video, backlog, live, restore, memory and soak. By default it runs all but soak,
which takes 20 minutes. The service has `context = true` and `window = 20`.
"""

import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from random import Random
from statistics import mean, median
from tempfile import TemporaryDirectory

import orjson
import psutil

from benchmarks import ROUNDS, row
from benchmarks.load import backlog_seconds, outputs
from benchmarks.service import WINDOW, restart, restore_seconds, start_plain_loop
from forceagg.contract.times import format_time
from tests.support import ROOT
from tests.support.broker import Broker, NoBrokerError
from tests.support.deployment import Deployment
from tests.support.feeds import EXAMPLE, example_text
from tests.support.release import release_program

VEHICLES, FRAMES = 40_000, 3
LIVE_SECONDS = 10
QUIX = ROOT / ".cache" / "quix"


class Camera:
    """Platoons of four that drive east. 15% of the labels are wrong."""

    def __init__(self, has_ids=False):
        self._random = Random(1)
        self._has_ids = has_ids
        self._frame = 0

    def frame(self, vehicles):
        self._frame += 1
        report_id = {"report_id": f"f{self._frame}"} if self._has_ids else {}
        return [self._row(number) | report_id for number in range(vehicles)]

    def _row(self, number):
        random, platoon = self._random, number // 4
        kind = random.randrange(3) if random.random() < 0.15 else platoon % 3
        return {
            "object_id": f"v{number}",
            "cluster_id": f"p{platoon}",
            "label": EXAMPLE.names[kind],
            "confidence": round(random.uniform(0.5, 0.95), 3),
            "lat": round(58 + platoon // 100 / 100 + random.gauss(0, 5e-5), 6),
            "lon": round(14 + number % 400 / 1000 + self._frame / 10_000, 6),
            "source": "camera",
        }


def dated(row):
    return orjson.dumps(row | {"time": format_time(time.time_ns() // 1000)})


@contextmanager
def running(servers, kind, *flags):
    """A fresh application of this kind: ours, release, quix or plain."""
    with Deployment(servers, "10s") as app, TemporaryDirectory() as folder:
        app.catalogue = Path(folder) / "catalogue.toml"
        app.catalogue.write_text(example_text(WINDOW, context=True))
        if kind == "plain":
            start_plain_loop(app)
        elif kind == "quix":
            app.create_inputs()
            app.create("classifications", 4)
            program = [quix_python(), ROOT / "benchmarks" / "quix_votes.py"]
            app.spawn(servers, app.app_id, folder, program=program).logged("now processing")
        else:
            options = {"program": release_program()} if kind == "release" else {}
            app.start(*flags, **options).ready()
        yield app


def quix_python():
    if not (QUIX / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", QUIX], check=True)
        subprocess.run([QUIX / "bin/pip", "install", "--quiet", "quixstreams==3.28.1"], check=True)
        (QUIX / "installed").touch()
    return QUIX / "bin/python"


def backlog_rate(servers, kind, has_ids):
    camera = Camera(has_ids)
    with running(servers, kind) as app:
        backlog_seconds(app, list(map(dated, camera.frame(400))), keys=_keys(400))
        rows = [dated(own) for _ in range(FRAMES) for own in camera.frame(VEHICLES)]
        return len(rows) / backlog_seconds(app, rows, keys=_keys(VEHICLES) * FRAMES)


def _keys(vehicles):
    return [f"v{number}" for number in range(vehicles)]


def backlog(servers):
    for title, has_ids, kinds in (
        ("Tracker backlog", False, ("ours", "release", "quix", "plain")),
        ("The same with report ids", True, ("ours", "release")),
    ):
        runs = [[backlog_rate(servers, kind, has_ids) for kind in kinds] for _ in range(ROUNDS)]
        ours, *others = map(median, zip(*runs, strict=True))
        for kind, theirs in zip(kinds[1:], others, strict=True):
            detail = f"{ours:,.0f} and {theirs:,.0f} rows a second"
            row(f"{title}: ours / {kind}", ours / theirs, ">= 2.5" * (kind == "release"), detail)


def video_cost(servers, kind, vehicles=1000, rate=25, seconds=8):
    """CPU seconds for a row, with results every 0.2 s, and how long after the last row it ends."""
    camera, keys, first = Camera(), _keys(vehicles), time.time_ns() // 1000 - 60_000_000
    times = (format_time(first + number * 10**6 // rate) for number in range(rate * (1 + seconds)))
    frames = [[orjson.dumps(own | {"time": at}) for own in camera.frame(vehicles)] for at in times]
    with running(servers, kind, "--publish-interval", "0.2s") as app:
        backlog_seconds(app, [own for frame in frames[:rate] for own in frame], keys=keys * rate)
        instance, producer, topic = app.instances[-1], app.producer(), app.topic("reports")
        process = psutil.Process(instance.popen.pid)
        cpu, started = sum(process.cpu_times()[:2]), time.monotonic()
        for number, frame in enumerate(frames[rate:]):
            time.sleep(max(0, started + number / rate - time.monotonic()))
            for value, key in zip(frame, keys, strict=True):
                producer.produce(topic, value, key)
            producer.poll(0)
        producer.flush()
        sent_at = time.monotonic()
        while instance.metric("messages_total") < vehicles * len(frames) or instance.metric(
            "pending"
        ):
            time.sleep(0.25)
        cpu = sum(process.cpu_times()[:2]) - cpu
        return cpu / (vehicles * rate * seconds), time.monotonic() - sent_at


def video(servers):
    runs = [[*video_cost(servers, "ours"), *video_cost(servers, "release")] for _ in range(ROUNDS)]
    ours, our_lag, theirs, their_lag = map(median, zip(*runs, strict=True))
    detail = (
        f"{ours * 1e6:.0f} and {theirs * 1e6:.0f} µs, done {our_lag:.1f} and {their_lag:.1f} s late"
    )
    row("Video, rows for the same CPU: ours / release", theirs / ours, ">= 3", detail)


def restore(servers, vehicles=10_000, frames=20):
    """Each restores what it has itself stored of the same rows."""
    seconds = []
    for kind, options in (("ours", {}), ("release", {"program": release_program()})):
        with running(servers, kind) as app:
            camera = Camera()
            rows = [dated(own) for _ in range(frames) for own in camera.frame(vehicles)]
            backlog_seconds(app, rows, keys=_keys(vehicles) * frames)
            seconds.append(median(restore_seconds(restart(app, **options)) for _ in range(ROUNDS)))
    ours, theirs = seconds
    row(
        "Restore of full windows: release / ours",
        theirs / ours,
        ">= 3",
        f"{ours:.2f} s, {theirs:.2f} s",
    )


def mean_delay(app, camera, vehicles):
    """From each row to the first committed record of its cluster that is at least as new."""
    producer, consumer = app.producer({"linger.ms": 5}), app.consumer({"fetch.wait.max.ms": 50})
    consumer.assign(outputs(app))
    consumer.consume(4, 1)
    rows = [own for _ in range(LIVE_SECONDS) for own in camera.frame(vehicles)]
    waiting, delays, sent, started = {}, [], 0, time.time()
    while len(delays) < len(rows) and time.time() < started + LIVE_SECONDS + 5:
        for own in rows[sent : int((time.time() - started) * vehicles)]:
            # A record's time is cut to microseconds, and so can be a little before this one.
            waiting.setdefault(own["cluster_id"], []).append(time.time() - 2e-6)
            producer.produce(app.topic("reports"), dated(own), own["object_id"])
            sent += 1
        producer.poll(0)
        for record in consumer.consume(2000, 0.01):
            if not record.error():
                stamp = record.value().rpartition(b'"time":"')[2].partition(b'"')[0].decode()
                newest = datetime.fromisoformat(stamp).timestamp()
                times = waiting.get(record.key().decode().rpartition("/")[2], [])
                while times and times[0] <= newest:
                    delays.append(time.time() - times.pop(0))
    consumer.close()
    return mean(delays) if len(delays) == len(rows) else float("inf")


def most_vehicles(servers, kind):
    """The most that are followed with a mean delay under a second, in steps of a quarter.

    Each step gets a second try, so that one pause of the machine does not end the search.
    """

    def keeps_up(vehicles):
        with running(servers, kind) as app:
            return mean_delay(app, Camera(), vehicles) < 1

    vehicles, most = 2000, 0
    while keeps_up(vehicles) or keeps_up(vehicles):
        vehicles, most = vehicles * 5 // 16 * 4, vehicles
    return most


def live(servers):
    ours, theirs = (most_vehicles(servers, kind) for kind in ("ours", "release"))
    detail = f"{ours:,} and {theirs:,} vehicles"
    row("Vehicles followed live: ours / release", ours / max(1, theirs), ">= 2", detail)


def memory(servers, vehicles=400, frames=1000):
    """With `window = 20`. The first frames fill the caches, which do not grow with the vehicles."""
    camera, readings = Camera(), []
    with running(servers, "ours", "--cache-mb", 1) as app:
        process, keys = psutil.Process(app.instances[-1].popen.pid), _keys(vehicles)
        for _ in range(2):
            rows = [dated(own) for _ in range(frames // 2) for own in camera.frame(vehicles)]
            backlog_seconds(app, rows, keys=keys * (frames // 2))
            readings.append(process.memory_info().rss)
        stored, given = (
            sum(len(own) + len(own.key()) for own in app.read(role))
            for role in ("state", "reports")
        )
        # Two fleets, so that what a backlog needs for a while does not count as the vehicles'.
        for many in (fewer := 8000, more := 24_000):
            rows = [dated(own) for _ in range(22) for own in camera.frame(many)]
            backlog_seconds(app, rows, keys=_keys(many) * 22)
            readings.append(process.memory_info().rss)
        each = (readings[-1] - readings[-2]) / (more - fewer) / 1000
    row("KB for each vehicle with a full window", each, "<= 5", "")
    row("Memory after 1,000 frames / after 500", readings[1] / readings[0], "<= 1.05", "")
    row("Bytes to the state topic / input, in a backlog", stored / given, "<= 1", "")


def soak(servers, vehicles=400, minutes=20):
    """One row a second for each vehicle. Each platoon gets new ids every 40 seconds."""
    camera, readings = Camera(), []
    with running(servers, "ours", "--expire-after", "30s") as app:
        instance, producer, started = app.instances[-1], app.producer(), time.monotonic()
        for second in range(60 * minutes):
            time.sleep(max(0, started + second - time.monotonic()))
            for number, own in enumerate(camera.frame(vehicles)):
                generation = (second + number // 4) // 40
                own |= {key: f"{own[key]}-{generation}" for key in ("object_id", "cluster_id")}
                producer.produce(app.topic("reports"), dated(own), own["object_id"])
            producer.flush()
            if second % 60 == 59:
                readings.append(psutil.Process(instance.popen.pid).memory_info().rss / 1e6)
        megabytes = " ".join(f"{one:.0f}" for one in readings)
        detail = f"{instance.metric('objects'):,.0f} objects held; MB by minute: {megabytes}"
    row(f"Memory after {minutes} minutes / after 5", readings[-1] / readings[4], "<= 1.05", detail)


def main(*parts):
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(quick=False))
        broker.start()
        known = {own.__name__: own for own in (video, backlog, live, restore, memory, soak)}
        for part in parts or list(known)[:-1]:
            known[part](broker.servers)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except NoBrokerError as error:
        sys.exit(f"the service was not measured: {error}")
