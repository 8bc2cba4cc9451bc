"""forceagg send"""

import asyncio
from collections.abc import AsyncIterator
from queue import Queue
from threading import Thread

import typer

from forceagg.cli.options import Feeds
from forceagg.cli.process import leave, run_until_signal
from forceagg.cli.terminal import complain, progress, warn
from forceagg.contract.errors import InputError
from forceagg.contract.settings import FieldSettings
from forceagg.formats.addressing import AddressedMessage, Addresser
from forceagg.formats.feeds import Entry, read_feeds
from forceagg.kafka.settings import ConnectionSettings, TopicSettings

_CHUNK = 2000


def send(
    feeds: Feeds, renames: FieldSettings, brokers: ConnectionSettings, names: TopicSettings
) -> None:
    """Put the messages of feed files on the input topics, creating those if need be.

    A line that holds no message is named on standard error, and the exit status is 1.
    """
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.tools.send import send_messages

    connection, sent, refused = Connection(brokers), 0, False
    addresser = Addresser(renames.field)

    async def checked() -> AsyncIterator[list[AddressedMessage]]:
        nonlocal refused
        async for entries in _chunks(feeds, renames):
            chunk = []
            for entry in entries:
                for message in addresser.address(entry.content):
                    if isinstance(message, InputError):
                        complain(f"{entry.place}: {message}")
                        refused = True
                    else:
                        chunk.append(message)
            yield chunk

    async def deliver() -> None:
        nonlocal sent
        with progress("Sent") as advance:
            async for count in send_messages(connection, names.topics, checked()):
                sent += count
                advance(count)

    finished = run_until_signal(deliver())
    print(f"sent {sent} messages")
    if not finished:
        leave(130)  # The reading thread may hold standard input, which a normal exit waits for.
    raise typer.Exit(int(refused))


async def _chunks(feeds: list[str], renames: FieldSettings) -> AsyncIterator[list[Entry]]:
    """Read on another thread, so that a slow pipe holds up neither what has come nor a signal."""
    queue: Queue[Entry | Exception] = Queue(2 * _CHUNK)

    def read() -> None:
        try:
            for entry in read_feeds(feeds, warn, renames.field):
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
