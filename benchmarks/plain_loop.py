"""The baseline for the service: read, parse and transactionally rewrite each message."""

import asyncio
import sys

import orjson
import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition


async def rewrite(servers, app_id, number):
    source = TopicPartition(f"{app_id}.reports", number)
    consumer = AIOKafkaConsumer(
        bootstrap_servers=servers,
        isolation_level="read_committed",
        auto_offset_reset="earliest",
        enable_auto_commit=False,
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=servers, transactional_id=f"{app_id}.{number}", retry_backoff_ms=5
    )
    async with consumer, producer:
        consumer.assign([source])
        print(f"ready {number}", flush=True)
        while True:
            if records := (await consumer.getmany(timeout_ms=250)).get(source):
                async with producer.transaction():
                    for record in records:
                        value = orjson.dumps(orjson.loads(record.value))
                        await producer.send(f"{app_id}.classifications", value, record.key, number)
                    offsets = {source: records[-1].offset + 1}
                    await producer.send_offsets_to_transaction(offsets, app_id)


async def main(servers, app_id):
    await asyncio.gather(*(rewrite(servers, app_id, number) for number in range(4)))


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
