"""One application on a broker, driven and observed through an independent client."""

import secrets
from contextlib import ExitStack, closing

import orjson
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)

from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support import eventually
from tests.support.feeds import encoded
from tests.support.processes import Process


def has_group_coordinator(servers):
    """A new broker makes its coordinator on first use. A service that has to wait for it warns."""
    with closing(Consumer({"bootstrap.servers": servers, "group.id": "observer"})) as consumer:
        try:
            consumer.committed([TopicPartition("any", 0)], 10)
        except KafkaException:
            return False
    return True


class Deployment:
    def __init__(self, servers, session_timeout="3s"):
        self.servers, self.app_id = servers, f"test-{secrets.token_hex(4)}"
        self.catalogue = EXAMPLE_CATALOGUE
        self.flags = ["--bootstrap-servers", servers, "--app-id", self.app_id]
        self.instances = []
        self._session_timeout = session_timeout
        self._client = {"bootstrap.servers": servers, "log_level": 0}
        self.admin = AdminClient(self._client)
        self._stack = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            print(self.logs())
        self._stack.close()

    def topic(self, role):
        return f"{self.app_id}.{role}"

    def logs(self):
        return "\n".join(
            f"--- instance {n}\n{own.log[-6000:]}" for n, own in enumerate(self.instances)
        )

    def spawn(self, *arguments, **options):
        process = self._stack.enter_context(Process(*arguments, **options))
        self.instances.append(process)
        return process

    def start(self, *flags, **options):
        own = ["--catalogue", self.catalogue, "--session-timeout", self._session_timeout]
        return self.spawn("run", *self.flags, *own, "--http-port", 0, *flags, **options)

    def start_clusterer(self, *flags):
        own = ["--catalogue", self.catalogue, "--session-timeout", self._session_timeout]
        return self.spawn(
            "cluster", *self.flags, *own, "--http-port", 0, "--interval", "200ms", *flags
        )

    def create(self, role, partitions, config=None):
        topic = NewTopic(self.topic(role), partitions, config=config or {})
        self.admin.create_topics([topic])[topic.topic].result()
        eventually(lambda: self.partitions(role) == partitions)

    def delete(self, role):
        self.admin.delete_topics([self.topic(role)])[self.topic(role)].result()

    def create_inputs(self, reports=4, assignments=4):
        self.create("reports", reports)
        self.create("assignments", assignments)

    def partitions(self, role):
        topic = self.admin.list_topics(timeout=30).topics.get(self.topic(role))
        return len(topic.partitions) if topic else 0

    def configure(self, role, config):
        entries = [
            ConfigEntry(key, str(value), incremental_operation=AlterConfigOpType.SET)
            for key, value in config.items()
        ]
        resource = ConfigResource("topic", self.topic(role), incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()

    def producer(self, config=None):
        defaults = {"enable.idempotence": True, "queue.buffering.max.messages": 1_000_000}
        return Producer(self._client | defaults | (config or {}))

    def consumer(self, config=None):
        defaults = {
            "group.id": "observer",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "fetch.wait.max.ms": 10,
            "auto.offset.reset": "earliest",
        }
        return Consumer(self._client | defaults | (config or {}))

    def produce(self, messages, producer=None, keyed=True, **options):
        """Dictionaries go to the topic of their kind, and bytes to the reports."""
        producer, failures = producer if producer is not None else self.producer(), []
        for message in messages:
            fields = message if isinstance(message, dict) else {}
            role = (
                "assignments" if "cluster_id" in fields and "report_id" not in fields else "reports"
            )
            key = str(fields.get("object_id", fields.get("cluster_id"))) if keyed else None
            producer.produce(
                self.topic(role),
                encoded(message),
                key,
                on_delivery=lambda error, _: error and failures.append(error),
                **options,
            )
        assert producer.flush(120) == 0
        assert not failures

    def read(self, role):
        """Every committed record that is there now."""
        waiting, records = set(range(self.partitions(role))), []
        consumer = self.consumer()
        consumer.assign([TopicPartition(self.topic(role), n, OFFSET_BEGINNING) for n in waiting])
        while waiting:
            for record in consumer.consume(5000, 0.05):
                if record.error() is None:
                    records.append(record)
                elif record.error().code() == KafkaError._PARTITION_EOF:
                    waiting.discard(record.partition())
        consumer.close()
        return records

    def live(self, role):
        latest = {record.key(): record.value() for record in self.read(role)}
        return {key: value for key, value in latest.items() if value is not None}

    def final(self):
        """Each live cluster's last record, less its version. Checks that versions only rise."""
        versions, latest = {}, {}
        for record in self.read("classifications"):
            key = record.key().decode()
            if record.value() is None:
                assert latest.pop(key)["status"] == "dissolved"
                continue
            latest[key] = orjson.loads(record.value())
            version = latest[key].pop("version")
            assert version > versions.get(key, 0), f"the version of {key} fell to {version}"
            versions[key] = version
        return latest

    def settles_to(self, expected, timeout=120):
        """Waits until the results are `expected`, and checks that they are when all is read."""

        def difference():
            found = self.final()
            keys = [key for key in found | expected if found.get(key) != expected.get(key)]
            shown = [f"{key}\n{found.get(key)}\n{expected.get(key)}" for key in keys[:2]]
            return f"{len(keys)} differ: " + "\n".join(shown)

        eventually(lambda: self.final() == expected, timeout, difference)
        eventually(self.drained, timeout)
        eventually(lambda: self.final() == expected, 10, difference)

    def drained(self):
        """Whether the group's offsets have reached the end of each input."""
        sources = [
            TopicPartition(self.topic(role), number)
            for role in ("reports", "assignments", "internal")
            for number in range(self.partitions(role))
        ]
        consumer = self.consumer({"group.id": self.app_id})
        drained = all(
            max(0, own.offset) >= consumer.get_watermark_offsets(own, 30)[1]
            for own in consumer.committed(sources, 60)
        )
        consumer.close()
        return drained
