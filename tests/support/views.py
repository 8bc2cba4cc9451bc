"""The view on a thread of its own, with no broker."""

import asyncio
from contextlib import AsyncExitStack, contextmanager
from random import Random
from threading import Thread

from forceagg.cli.viewing import ViewSettings, serving_view
from forceagg.web.unit_index import UnitIndex
from tests.support.feeds import Player, encoded, platoon, position_update


@contextmanager
def showing(records, **settings):
    """Yields the address, and a function that takes more records."""
    index, loop, stack = UnitIndex(), asyncio.new_event_loop(), AsyncExitStack()
    thread = Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    async def apply(records):
        for key, record in records:
            index.apply(key, record and encoded(record))

    address = run(
        stack.enter_async_context(serving_view(index, ViewSettings(http_port=0, **settings), print))
    )
    try:
        run(apply(records))
        yield address, lambda records: run(apply(records))
    finally:
        run(stack.aclose())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


def many_units(count):
    """Platoons strewn over some 200 km."""
    player, random = Player(), Random(1)
    player.play(*platoon("a"))
    record = player.records[-1][1]
    for number in range(count):
        lat, lon = random.uniform(57, 59), random.uniform(12, 16)
        members = [
            own | position_update(f"v{number}-{n}", lat + n / 1000, lon)
            for n, own in enumerate(record["members"])
        ]
        position = {"lat": lat + 0.0015, "lon": lon}
        yield (
            f"platoon/p{number}",
            record | {"cluster_id": f"p{number}", "position": position, "members": members},
        )
