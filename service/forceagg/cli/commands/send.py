"""forceagg send"""

import asyncio
import time
from collections.abc import AsyncIterator
from itertools import chain
from queue import Queue
from threading import Thread

import typer

from forceagg.cli.options import Feeds
from forceagg.cli.printing.terminal import progress, refuse, warn
from forceagg.contract.errors import InputError
from forceagg.contract.settings import InputSettings
from forceagg.formats.addressing import AddressedMessage, Addresser
from forceagg.formats.advice.validation import Validator
from forceagg.formats.files.feeds import Entry, read_feeds
from forceagg.formats.mapping.inputs import Inputs
from forceagg.kafka.settings import ConnectionSettings, TopicSettings
from forceagg.processes.signals import leave, run_until_signal

_CHUNK = 2000


def send(
    feeds: Feeds, settings: InputSettings, brokers: ConnectionSettings, names: TopicSettings
) -> None:
    """Put the messages of feed files on the input topics, creating those if need be.

    A message that the service will refuse, for a reason that needs no catalogue, is named on
    standard error, and the exit status is 1. It is sent all the same, if it is a message at all.
    """
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.tools.send import send_messages

    connection, sent, refused = Connection(brokers), 0, False
    inputs = Inputs(settings)
    topics = names.topics.reading(inputs.by_topic)
    specs = (inputs.default, *inputs.listed)
    addressers = {spec: Addresser(spec) for spec in specs}
    validators = {spec: Validator(settings, spec) for spec in specs}

    async def checked() -> AsyncIterator[list[AddressedMessage]]:
        nonlocal refused
        async for entries in _chunks(feeds, inputs):
            chunk = []
            for entry in entries:
                errors = validators[entry.spec].errors(entry.content, time.time_ns() // 1000)
                for message in chain(addressers[entry.spec].address(entry.content), errors):
                    if isinstance(message, InputError):
                        refuse(entry.place, message)
                        refused = True
                    else:
                        chunk.append(message)
            yield chunk

    async def deliver() -> None:
        nonlocal sent
        with progress("Sent") as advance:
            async for count in send_messages(connection, topics, checked()):
                sent += count
                advance(count)

    finished = run_until_signal(deliver())
    for validator in validators.values():
        for _, text in validator.reader.unseen.warnings():
            warn(text)
    print(f"sent {sent} messages")
    if not finished:
        leave(130)  # The reading thread may hold standard input, which a normal exit waits for.
    raise typer.Exit(int(refused))


async def _chunks(feeds: list[str], inputs: Inputs) -> AsyncIterator[list[Entry]]:
    """Read on another thread, so that a slow pipe holds up neither what has come nor a signal."""
    queue: Queue[Entry | Exception] = Queue(2 * _CHUNK)

    def read() -> None:
        try:
            for entry in read_feeds(feeds, warn, inputs):
                queue.put(entry)
            queue.put(EOFError())
        except Exception as error:
            queue.put(error)

    Thread(target=read, daemon=True).start()
    while True:
        items = [queue.get() for _ in range(min(queue.qsize(), _CHUNK))]
        if not items:
            await asyncio.sleep(0.01)
            continue
        yield [item for item in items if isinstance(item, Entry)]
        if isinstance(items[-1], EOFError):
            return
        if isinstance(items[-1], Exception):
            raise items[-1]
