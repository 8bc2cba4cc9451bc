"""One instance on one broker, beside the plain loop. Arguments: [clusters]."""

import re
import sys
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import psutil

from benchmarks import ROUNDS, row
from benchmarks.load import Load, backlog_seconds, latencies
from tests.support.broker import Broker, NoBrokerError
from tests.support.deployment import Deployment
from tests.support.feeds import example_text, membership
from tests.support.release import release_program

WINDOW = '{ repeats = "average", window = 20 }'
LATENCY_SECONDS = 8
KEYINGS = ("CRC32", "consistent_random", ">= 0.4"), ("murmur2", "murmur2_random", ">= 0.4")


def start_plain_loop(app):
    app.create_inputs()
    app.create("classifications", 4)
    loop = app.spawn(
        app.servers, app.app_id, program=[sys.executable, "-m", "benchmarks.plain_loop"]
    )
    loop.until(lambda: loop.log.count("ready") == 4)


def restore_seconds(instance):
    instance.ready()
    return max(map(float, re.findall(r"records in ([\d.]+) s", instance.log)))


def restart(app, **options):
    app.instances[-1].stop()
    instance = app.start(**options).ready()
    instance.until(lambda: instance.metric("pending") == 0)
    return instance


def populate(app, load, **options):
    """(CPU seconds a message, bytes of memory besides the cache, seconds to restore)."""
    instance = app.start("--cache-mb", 1, **options).ready()
    process, messages = psutil.Process(instance.popen.pid), load.first_sightings()
    cpu, memory = sum(process.cpu_times()[:2]), process.memory_info().rss
    backlog_seconds(app, messages)
    assert instance.metric("clusters") == load.clusters
    cpu, memory = sum(process.cpu_times()[:2]) - cpu, process.memory_info().rss - memory
    return cpu / len(messages), memory, restore_seconds(restart(app, **options))


def against_the_release(old_app, app, load):
    """Each restores what it has itself stored of the same messages."""
    program = release_program()
    populate(old_app, Load(load.clusters), program=program)
    runs = [
        (restore_seconds(restart(app)), restore_seconds(restart(old_app, program=program)))
        for _ in range(ROUNDS)
    ]
    ours, theirs = map(median, zip(*runs, strict=True))
    row("Restore: now / release", ours / theirs, None, f"{ours:.2f} s, {theirs:.2f} s")
    for label, partitioner, _ in KEYINGS:
        backlog_row(
            f"Backlog, {label} keys: now / release", ">= 1.5", app, old_app, load, partitioner
        )
    latency(old_app, app, load, "now / release", "<= 1")
    old_app.instances[-1].stop()


def beside_a_huge_cluster(app, load):
    huge = [f"huge{number}" for number in range(1000)]
    reports = [load.revision() | {"object_id": name, "report_id": n} for name in huge for n in "ab"]
    backlog_seconds(app, [*reports, membership("huge", huge)])
    runs = [
        [latencies(app, load, LATENCY_SECONDS, own)[1] for own in (huge, ())] for _ in range(ROUNDS)
    ]
    beside, alone = map(median, zip(*runs, strict=True))
    row(
        "p99 beside a huge cluster / without",
        beside / alone,
        "<= 2",
        f"{1000 * beside:.0f} ms, {1000 * alone:.0f} ms",
    )


def scale(small_app, app, load):
    small, large = populate(small_app, Load(load.clusters // 10)), populate(app, load)
    small_app.instances[-1].stop()
    forms = [
        ("CPU a message", "<= 1.5", 1e6, "µs"),
        ("memory", "<= 11", 1e-6, "MB"),
        ("restore", "<= 11", 1, "s"),
    ]
    for (name, target, factor, unit), less, more in zip(forms, small, large, strict=True):
        detail = f"{more * factor:.3g} {unit}, {less * factor:.3g} {unit}"
        row(f"10 times the clusters: {name}", more / less, target, detail)
    each = (large[1] - small[1]) / (0.9 * 4 * load.clusters) / 1000
    row("KB for each further object with three reports", each, "<= 4", "")


def backlog_row(title, target, app, other, load, partitioner):
    rates = []
    for _ in range(ROUNDS):
        backlog = [load.revision() for _ in range(20 * load.clusters)]
        rates.append(
            [len(backlog) / backlog_seconds(each, backlog, partitioner) for each in (app, other)]
        )
        assert app.instances[-1].metric("pending") == 0, "a pause was taken for the end"
    ours, theirs = map(median, zip(*rates, strict=True))
    row(title, ours / theirs, target, f"{ours:,.0f} and {theirs:,.0f} messages a second")


def throughput(plain, app, load):
    for label, partitioner, target in KEYINGS:
        title = f"Backlog, {label} keys: service / plain loop"
        backlog_row(title, target, app, plain, load, partitioner)


def latency(other, app, load, title="service / plain loop", bar="<= 2"):
    ours, theirs = (
        [median(own) for own in zip(*runs, strict=True)]
        for runs in zip(
            *(
                [latencies(own, load, LATENCY_SECONDS) for own in (app, other)]
                for _ in range(ROUNDS)
            ),
            strict=True,
        )
    )
    for name, target, own, their in zip(("p50", "p99"), (None, bar), ours, theirs, strict=True):
        detail = f"{1000 * own:.0f} ms, {1000 * their:.0f} ms"
        row(f"1,000 a second, {name}: {title}", own / their, target, detail)


def main(clusters=10_000):
    load = Load(int(clusters))
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(quick=False))
        broker.start()
        plain, small, old, app = (
            stack.enter_context(Deployment(broker.servers, "10s")) for _ in range(4)
        )
        catalogue = Path(stack.enter_context(TemporaryDirectory())) / "catalogue.toml"
        catalogue.write_text(example_text(WINDOW, context=True))
        small.catalogue = old.catalogue = app.catalogue = catalogue
        start_plain_loop(plain)
        backlog_seconds(plain, [load.revision() for _ in range(100_000)])  # warms the broker
        scale(small, app, load)
        against_the_release(old, app, load)
        throughput(plain, app, load)
        latency(plain, app, load)
        beside_a_huge_cluster(app, load)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except NoBrokerError as error:
        sys.exit(f"the service was not measured: {error}")
