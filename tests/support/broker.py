"""A real Apache Kafka broker on loopback, from its own jars. `make kafka` runs this file."""

import fcntl
import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT, eventually, free_port

_POM = Path(__file__).with_name("pom.xml")
_QUICK_START = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xss512k"]
_BARE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.quorum.voters": "1@127.0.0.1:2",
    "listeners": "PLAINTEXT://127.0.0.1:1,CONTROLLER://127.0.0.1:2",
    "controller.listener.names": "CONTROLLER",
}
"""Enough to format a data folder. Nothing listens on these ports."""


class NoBrokerError(Exception):
    """This machine cannot run one."""


def _as_properties(settings):
    return "".join(f"{key}={value}\n" for key, value in settings.items())


def class_path(**properties):
    """Fetches the jars into .cache on first use. The properties are those of pom.xml."""
    defines = [f"-D{name}={value}" for name, value in properties.items() if value]
    digest = hashlib.sha256(_POM.read_bytes() + str(defines).encode()).hexdigest()
    jars = ROOT / ".cache" / f"kafka-{digest[:8]}"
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
            subprocess.run(["mvn", "-q", "-B", "-f", _POM, *defines, *goal], check=True)
            partial.rename(jars)
    return f"{jars}/*"


class Broker:
    """`listeners` adds ports by security protocol. `quick` trades speed for a short start.

    `voters` are the controller ports of all nodes, of which this is number `node`.
    """

    def __init__(
        self,
        port=None,
        listeners=None,
        settings=None,
        quick=True,
        voters=None,
        node=1,
        java=(),
        classes=(),
        release=None,
    ):
        voters, self.node = voters or [free_port()], node
        jars = class_path(release=release or os.environ.get("FORCEAGG_TEST_KAFKA"))
        self._java = [
            "java",
            "-Xmx1g",
            *_QUICK_START * quick,
            *java,
            "-cp",
            ":".join([jars, *map(str, classes)]),
        ]
        self._formatted = Path(jars).parent.with_suffix(".formatted")
        self._folder = Path(tempfile.mkdtemp(prefix="forceagg-kafka-"))
        self._process = None
        ports = {
            "PLAINTEXT": port or free_port(),
            "CONTROLLER": voters[node - 1],
            **(listeners or {}),
        }
        self.servers = f"127.0.0.1:{ports['PLAINTEXT']}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": node,
            "controller.quorum.voters": ",".join(
                f"{n}@127.0.0.1:{own}" for n, own in enumerate(voters, 1)
            ),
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
        self._properties.write_text(_as_properties(properties))
        self._format()

    def _format(self):
        """Kafka's own tool runs once. Its output differs between nodes only in their ids."""
        model, data = self._formatted, self._folder / "data"
        with open(model.with_suffix(".format-lock"), "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not model.exists():
                bare = self._folder / "bare.properties"
                bare.write_text(_as_properties(_BARE | {"log.dirs": data}))
                tool = ["kafka.tools.StorageTool", "format", "-t", "A" * 21 + "g", "-c", bare]
                subprocess.run([*self._java, *tool], check=True, capture_output=True)
                shutil.move(data, model)
        shutil.copytree(model, data)
        ids = (data / "meta.properties").read_text()
        ids = re.sub(r"node.id=.*", f"node.id={self.node}", ids)
        (data / "meta.properties").write_text(
            re.sub(r"directory.id=.*", f"directory.id=B{self.node:020}g", ids)
        )

    def launch(self):
        with open(self._folder / "broker.log", "w") as output:
            command = [*self._java, "kafka.Kafka", self._properties]
            self._process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)

    def started(self):
        log = (self._folder / "broker.log").read_text()
        assert self._process.poll() is None, f"Kafka stopped:\n{log[-3000:]}"
        return "Kafka Server started" in log

    def start(self):
        self.launch()
        eventually(self.started)

    def set_quota(self, **rates):
        """For the service's clients, such as `consumer_byte_rate=50_000`."""
        config = ",".join(f"{name}={rate}" for name, rate in rates.items())
        command = ["kafka.admin.ConfigCommand", "--bootstrap-server", self.servers, "--alter"]
        command += ["--entity-type", "clients", "--entity-name", "forceagg", "--add-config", config]
        subprocess.run([*self._java, *command], check=True, capture_output=True)

    def log_bytes(self, topic):
        return sum(own.stat().st_size for own in self._folder.glob(f"data/{topic}-*/*.log"))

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


class Cluster:
    """Three nodes, each a broker and a controller, with Kafka's own time to miss a silent one.

    `expiring` are the service's flags for a SASL listener whose sessions last 15 seconds.
    """

    def __init__(self):
        voters, settings = [free_port() for _ in range(3)], {"broker.session.timeout.ms": 9000}
        for topic in ("offsets.topic", "transaction.state.log"):
            settings |= {f"{topic}.replication.factor": 3, f"{topic}.num.partitions": 3}
        settings |= {
            "transaction.state.log.min.isr": 2,
            "leader.imbalance.check.interval.seconds": 5,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
            "SASL_PLAINTEXT:SASL_PLAINTEXT",
            "sasl.enabled.mechanisms": "PLAIN",
            "connections.max.reauth.ms": 15_000,
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": "org.apache.kafka.common."
            'security.plain.PlainLoginModule required user_service="chaos";',
        }
        ports = [free_port() for _ in voters]
        self.brokers = [
            Broker(listeners={"SASL_PLAINTEXT": port}, settings=settings, voters=voters, node=node)
            for node, port in enumerate(ports, 1)
        ]
        self.expiring = ["--bootstrap-servers", ",".join(f"127.0.0.1:{own}" for own in ports)]
        self.expiring += ["--security-protocol", "SASL_PLAINTEXT", "--sasl-username", "service"]
        self.servers = ",".join(broker.servers for broker in self.brokers)

    def __enter__(self):
        for broker in self.brokers:
            broker.launch()
        try:
            eventually(lambda: all(broker.started() for broker in self.brokers), 180)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for broker in self.brokers:
            broker.__exit__()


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
