"""A real Apache Kafka broker on loopback, from its own jars. `make kafka` runs this file."""

import fcntl
import hashlib
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT, eventually, free_port

_POM = Path(__file__).with_name("pom.xml")
_QUICK_START = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]


class NoBrokerError(Exception):
    """This machine cannot run one."""


def class_path():
    """Fetches the jars into .cache on first use."""
    jars = ROOT / ".cache" / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:8]}"
    java = shutil.which("java") and subprocess.run(["java", "-version"], capture_output=True)
    version = java and re.search(rb'version "(\d+)', java.stderr)
    if not version or int(version[1]) < 17:
        raise NoBrokerError("a Kafka broker needs Java 17 or later, which is not on the PATH")
    jars.parent.mkdir(exist_ok=True)
    with open(jars.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.exists():
            if not shutil.which("mvn"):
                raise NoBrokerError("fetching Kafka needs Maven, which is not on the PATH")
            partial = jars.with_suffix(".partial")
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
            subprocess.run(["mvn", "-q", "-B", "-f", _POM, *goal], check=True)
            partial.rename(jars)
    return f"{jars}/*"


class Broker:
    """`listeners` adds ports by security protocol. `quick` trades speed for a short start."""

    def __init__(self, port=None, listeners=None, settings=None, quick=True):
        self._java = ["java", "-Xmx1g", *_QUICK_START * quick, "-cp", class_path()]
        self._folder = Path(tempfile.mkdtemp(prefix="forceagg-kafka-"))
        self._process = None
        ports = {"PLAINTEXT": port or free_port(), "CONTROLLER": free_port(), **(listeners or {})}
        self.servers = f"127.0.0.1:{ports['PLAINTEXT']}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{ports['CONTROLLER']}",
            "listeners": ",".join(f"{name}://127.0.0.1:{own}" for name, own in ports.items()),
            "controller.listener.names": "CONTROLLER",
            "log.dirs": self._folder / "data",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "broker.session.timeout.ms": 4000,
            "broker.heartbeat.interval.ms": 500,
            "log.cleaner.backoff.ms": 500,
            "log.cleaner.dedupe.buffer.size": 16 << 20,
            **(settings or {}),
        }
        self._properties = self._folder / "broker.properties"
        self._properties.write_text("".join(f"{key}={own}\n" for key, own in properties.items()))
        tool = ["kafka.tools.StorageTool", "format", "-t", "A" * 21 + "g", "-c", self._properties]
        subprocess.run([*self._java, *tool], check=True, capture_output=True)

    def start(self):
        log = self._folder / "broker.log"
        with open(log, "w") as output:
            command = [*self._java, "kafka.Kafka", self._properties]
            self._process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)

        def started():
            assert self._process.poll() is None, f"Kafka stopped:\n{log.read_text()[-3000:]}"
            return "Kafka Server started" in log.read_text()

        eventually(started)

    def send_signal(self, number):
        self._process.send_signal(number)

    def stop(self, number=signal.SIGKILL):
        if self._process is not None:
            self._process.send_signal(number)
            self._process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Broker(int(sys.argv[1]) if sys.argv[1:] else 9092, quick=False) as broker:
            broker.start()
            print(f"Kafka is ready at {broker.servers}. Ctrl-C stops it and deletes its data.")
            sys.stdout.flush()
            signal.pause()
    except NoBrokerError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
