"""One instance on one broker, beside the plain loop. Arguments: [clusters]."""

import re
import sys
from contextlib import ExitStack
from statistics import median

import psutil

from benchmarks import row
from benchmarks.load import Load, backlog_seconds, latencies
from tests.support.broker import Broker, NoBrokerError
from tests.support.deployment import Deployment

ROUNDS = 3
LATENCY_SECONDS = 12


def start_plain_loop(app):
    app.create_inputs()
    app.create("classifications", 4)
    loop = app.spawn(
        app.servers, app.app_id, program=[sys.executable, "-m", "benchmarks.plain_loop"]
    )
    loop.until(lambda: loop.log.count("ready") == 4)


def populate(app, load):
    """(CPU seconds a message, bytes of memory besides the cache, seconds to restore)."""
    instance = app.start("--cache-mb", 1).ready()
    process, messages = psutil.Process(instance.popen.pid), load.first_sightings()
    cpu, memory = sum(process.cpu_times()[:2]), process.memory_info().rss
    backlog_seconds(app, messages)
    assert instance.metric("clusters") == load.clusters
    cpu, memory = sum(process.cpu_times()[:2]) - cpu, process.memory_info().rss - memory
    instance.stop()
    instance = app.start().ready()
    restore = max(map(float, re.findall(r"records in ([\d.]+) s", instance.log)))
    instance.until(lambda: instance.metric("pending") == 0)
    return cpu / len(messages), memory, restore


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


def throughput(plain, app, load):
    for label, partitioner in (("CRC32", "consistent_random"), ("murmur2", "murmur2_random")):
        rates = []
        for _ in range(ROUNDS):
            backlog = [load.revision() for _ in range(20 * load.clusters)]
            rates.append(
                [len(backlog) / backlog_seconds(own, backlog, partitioner) for own in (app, plain)]
            )
        ours, theirs = map(median, zip(*rates, strict=True))
        detail = f"{ours:,.0f} and {theirs:,.0f} messages a second"
        row(f"Backlog, {label} keys: service / plain loop", ours / theirs, ">= 0.25", detail)


def latency(plain, app, load):
    ours, theirs = (
        [median(own) for own in zip(*runs, strict=True)]
        for runs in zip(
            *(
                [latencies(own, load, LATENCY_SECONDS) for own in (app, plain)]
                for _ in range(ROUNDS)
            ),
            strict=True,
        )
    )
    for name, target, own, other in zip(("p50", "p99"), (None, "<= 2"), ours, theirs, strict=True):
        detail = f"{1000 * own:.0f} ms, {1000 * other:.0f} ms"
        row(f"1,000 a second, {name}: service / plain loop", own / other, target, detail)


def main(clusters=10_000):
    load = Load(int(clusters))
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(quick=False))
        broker.start()
        plain, small, app = (
            stack.enter_context(Deployment(broker.servers, "10s")) for _ in range(3)
        )
        start_plain_loop(plain)
        backlog_seconds(plain, [load.revision() for _ in range(100_000)])  # warms the broker
        scale(small, app, load)
        throughput(plain, app, load)
        latency(plain, app, load)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except NoBrokerError as error:
        sys.exit(f"the service was not measured: {error}")
