"""Reading feeds, moving, and drawing the map. Arguments: [rows]."""

import gc
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random
from statistics import mean, median

from benchmarks import row
from benchmarks.engine import seconds
from benchmarks.load import Load
from benchmarks.tracker import Camera
from forceagg.contract.settings import InputSettings, RetentionSettings
from forceagg.formats.files.feeds import batches
from forceagg.offline.replay import Replay
from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support import FORCEAGG
from tests.support.broker import Broker
from tests.support.browser import chromium, chromium_path
from tests.support.deployment import Deployment
from tests.support.feeds import (
    EXAMPLE,
    START,
    Player,
    as_lines,
    encoded,
    position_update,
    tracker_row,
)
from tests.support.release import release_program
from tests.support.views import many_units

INGEST = """
import gc, sys, time
from forceagg import load_catalogue
from forceagg.contract.settings import InputSettings, RetentionSettings
from forceagg.simulation.story import EXAMPLE_CATALOGUE
from forceagg.offline.replay import Replay
gc.disable()
now = time.time_ns() // 1000
lines = open(sys.argv[1], "rb").read().splitlines()
player = Replay(load_catalogue(EXAMPLE_CATALOGUE), InputSettings(), RetentionSettings(), None)
for at in map(int, sys.stdin):
    batch, started = lines[at : at + 5000], time.process_time()
    player.ingest(batch, now + at)
    print(time.process_time() - started, flush=True)
"""
MAPPING = """
[[inputs]]
files = "feed"
confidence_scale = 100
[inputs.fields]
object_id = "{sensor.id}/{id}"
cluster_id = "group"
source = "sensor.id"
label = "vehicle.type"
confidence = "vehicle.percent"
lat = "north"
lon = "east"
time = "at"
"""
PAN = """async () => {
  const map = document.querySelector("#map"), gaps = [];
  const mouse = (kind, clientX) =>
    map.dispatchEvent(new MouseEvent(kind, { clientX, clientY: 400, bubbles: true }));
  mouse("mousedown", 700);
  for (let step = 1, last = performance.now(); step <= 60; step++) {
    mouse("mousemove", 700 + 4 * step);
    await new Promise(requestAnimationFrame);
    gaps.push(-last + (last = performance.now()));
  }
  return gaps.sort((a, b) => a - b);
}"""


def replayed(path):
    """(CPU seconds, peak bytes)"""
    command = [*FORCEAGG, "replay", "--final", "--catalogue", EXAMPLE_CATALOGUE, path]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024


def tables(folder, rows):
    """Rows revise 30,000 reports on 10,000 vehicles, so the state does not grow with them."""
    random, names = (
        Random(1),
        ("object_id", "cluster_id", "report_id", "label", "confidence", "time"),
    )
    with (
        open(folder / "csv", "w") as table,
        open(folder / "quarter", "w") as quarter,
        open(folder / "json", "wb") as lines,
    ):
        for file in (table, quarter):
            print(*names, sep=",", file=file)
        for number in range(rows):
            vehicle, label = random.randrange(10_000), random.choice(EXAMPLE.names[:3])
            cells = (
                f"v{vehicle}",
                f"p{vehicle // 4}",
                f"r{number % 3}",
                label,
                random.randint(50, 99) / 100,
                START + number,
            )
            lines.write(encoded(dict(zip(names, cells, strict=True))) + b"\n")
            for file in (table, quarter)[: 1 + (number < rows // 4)]:
                print(*cells, sep=",", file=file)
    (csv, most), (_, less), (json, _) = (
        replayed(folder / own) for own in ("csv", "quarter", "json")
    )
    row(f"{rows:,} rows: CSV / JSON lines", csv / json, "<= 2", f"{csv:.1f} s, {json:.1f} s")
    row(
        "Memory: all the CSV / a quarter",
        most / less,
        "<= 1.1",
        f"{most / 1e6:.0f} MB, {less / 1e6:.0f} MB",
    )


def ingest_in_turns(commands, lines):
    """Each one's seconds. They take turns at 5,000 lines, so that noise falls on all alike."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        readers = {stack.enter_context(subprocess.Popen(own, **pipes)): 0 for own in commands}
        for start in range(0, lines, 5000):
            for reader in readers:
                print(start, file=reader.stdin, flush=True)
                readers[reader] += float(reader.stdout.readline())
    return list(readers.values())


def against_the_release(folder):
    load = Load(2500)
    feed = load.first_sightings() + [load.revision() for _ in range(60_000)]
    (folder / "clean").write_text(as_lines(feed))
    programs = [sys.executable, "-c", INGEST], release_program(code="exec(sys.argv.pop())")
    commands = [[*program, folder / "clean", INGEST] for program in programs]
    runs = [ingest_in_turns(commands, len(feed)) for _ in range(5)]
    ours, theirs = (median(own) / len(feed) for own in zip(*runs, strict=True))
    detail = f"{ours * 1e6:.1f} µs, {theirs * 1e6:.1f} µs a message"
    row("Reading and filing clean JSON: now / release", ours / theirs, "<= 1.05", detail)


def mapped(folder):
    """The same tracker's rows in our names, and in a pipeline's."""
    camera = Camera()
    rows = [own | {"time": START + frame} for frame in range(3) for own in camera.frame(10_000)]
    theirs = [
        {
            "sensor": {"id": own["source"]},
            "id": own["object_id"],
            "group": own["cluster_id"],
            "vehicle": {"type": own["label"], "percent": round(100 * own["confidence"], 1)},
            "north": own["lat"],
            "east": own["lon"],
            "at": own["time"],
        }
        for own in rows
    ]
    (folder / "inputs.toml").write_text(MAPPING)

    def ingest(messages, **settings):
        lines = list(map(encoded, messages))

        def job():
            replay = Player(inputs=settings).replay
            for batch in batches(lines):
                assert not replay.ingest(batch, 2**62, replay.inputs.for_file("feed"))

        return job

    gc.disable()
    jobs = ingest(theirs, inputs=folder / "inputs.toml"), ingest(rows)
    slow, quick = (own / len(rows) * 1e6 for own in seconds(*jobs))
    gc.enable()
    row("A mapped row / a native one", slow / quick, "<= 1.5", f"{slow:.1f} µs, {quick:.1f} µs")


def moves():
    load, player, random = Load(200), Player(), Random(1)

    def move():
        name = f"v{random.randrange(200)}-{random.randrange(4)}"
        return position_update(name, random.uniform(58, 59), random.uniform(14, 15))

    def each_alone(make):
        messages = iter([encoded(make()) for _ in range(15 * 300)])

        def job():
            published = 0
            for _ in range(300):
                player.replay.ingest([next(messages)], time.time_ns() // 1000)
                published += bool(player.replay.settle())
            assert published > 270, "only the odd message may repeat what is held"

        return job

    player.play(*load.first_sightings(), *(move() for _ in range(4000)), each=False)
    moving, revising = (
        own / 300 * 1e6 for own in seconds(each_alone(move), each_alone(load.revision))
    )
    row(
        "A move / a revised report, each published",
        moving / revising,
        "<= 0.5",
        f"{moving:.0f} µs, {revising:.0f} µs",
    )


def draw_and_pan(browser, address):
    """Seconds to the first drawing, and a pan's mean milliseconds a frame."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.goto(address)
    drawn = page.wait_for_function(
        "() => document.querySelector('.symbols')?.marks?.length > 1 && performance.now()"
    ).json_value()
    first = "document.querySelector('.symbols').marks[0].x"
    before, gaps = page.evaluate(first), page.evaluate(PAN)
    assert page.evaluate(first) != before
    page.close()
    return drawn / 1000, mean(gaps)


def drawing():
    """Both views read 10,000 units with 40,000 members. Ours also draws 5,000 lone vehicles."""
    player, random = Player(), Random(1)
    player.replay = Replay(EXAMPLE, InputSettings(), RetentionSettings(), None, True)
    objects = {}
    player.replay.on_object = objects.__setitem__
    places = ((random.uniform(57, 59), random.uniform(12, 16)) for _ in range(5000))
    player.play(*(tracker_row(n, None, "MBT", *at) for n, at in enumerate(places)), each=False)
    with Broker(quick=False) as broker, chromium() as browser:
        broker.start()
        with Deployment(broker.servers) as app:
            producer = app.producer()
            for role, records in (
                ("classifications", many_units(10_000)),
                ("objects", objects.items()),
            ):
                app.create(role, 1)
                for key, record in records:
                    producer.produce(app.topic(role), encoded(record), key)
            producer.flush()
            programs = FORCEAGG, release_program()
            views = [
                app.spawn("view", *app.flags, "--http-port", 0, program=own) for own in programs
            ]
            for view in views:
                view.until(lambda view=view: view.get("/api/unit?key=platoon/p9999")[0] == 200)
            time.sleep(3)  # The symbols load as the first units arrive.
            runs = [[draw_and_pan(browser, view.address) for view in views] for _ in range(5)]
    for part, (name, unit) in enumerate((("The first drawing", "s"), ("A pan's frame", "ms"))):
        ours, theirs = (median(run[view][part] for run in runs) for view in (0, 1))
        row(f"{name}: now / release", ours / theirs, "<= 2", f"{ours:.2f} and {theirs:.2f} {unit}")


def main(rows=1_000_000):
    with tempfile.TemporaryDirectory() as name:
        tables(Path(name), int(rows))
        against_the_release(Path(name))
        mapped(Path(name))
    moves()
    if chromium_path():
        drawing()


if __name__ == "__main__":
    main(*sys.argv[1:])
