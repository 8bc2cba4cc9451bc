"""Keep a Cursor-on-Target receiver's map the same as ours.

Only the keys of units still to be sent are queued. So a slow receiver gets fewer and newer
events, and a dead one costs no memory.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from forceagg.contract.unexpected import as_refusal
from forceagg.picture.cot import Events
from forceagg.picture.cot_transport import Receiver, Send, check_not_hopeless, connected
from forceagg.picture.summaries import Summary, summary_of

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


class Link:
    """`on_error` gets the key of a unit that no event can be made of, and the error."""

    def __init__(
        self,
        receiver: Receiver,
        prefix: str,
        stale_after: float,
        max_age: float = 3600,
        on_error: Callable[[str, Exception], object] = lambda _, error: as_refusal(error),
    ) -> None:
        self._on_error = on_error
        self._receiver = receiver
        self._events = Events(prefix, stale_after, max_age)
        self._stale_after = stale_after
        self._units: dict[str, Summary] = {}
        """Those that have a position."""
        self._children: dict[str, list[str]] = {}
        self._parents: dict[str, str] = {}
        self._shown: dict[str, Summary] = {}
        """Those that the receiver may have on its map."""
        self._ended: dict[str, tuple[float, Summary]] = {}
        """Those taken off it so lately that it may have missed that, and still show them."""
        self._due: dict[str, None] = {}
        self._stirred = asyncio.Event()
        self.current = True
        """False while our own picture may be out of date. It is then left to go stale."""

    def apply(self, key: str, value: bytes | None) -> None:
        """Take a record of the classifications topic. Raises `InputError`, with no change."""
        unit = None if value is None else summary_of(value)
        earlier, children = self._children.pop(key, []), unit.children if unit else []
        for child in set(earlier).symmetric_difference(children):
            if child in children:
                self._parents[child] = key
            elif self._parents.get(child) == key:
                del self._parents[child]
            self._note(child)
        if children:
            self._children[key] = children
        self._units.pop(key, None)
        if unit is not None and unit.position is not None:
            self._units[key] = unit.model_copy(update={"members": []})
        self._note(key)

    def clear(self) -> None:
        for key in [*self._units, *self._children]:
            self.apply(key, None)

    def _note(self, key: str) -> None:
        if key in self._units or key in self._shown:
            self._due[key] = None
            self._stirred.set()
        else:
            self._due.pop(key, None)

    async def run(self) -> None:
        """Until cancelled. Raises `SetupError`."""
        where, last_problem = f"{self._receiver.host}:{self._receiver.port}", None
        while True:
            try:
                async with connected(self._receiver) as (send, closed):
                    log.info("sending to %s", where)
                    last_problem = None
                    await self._send_all(send, closed)
            except OSError as error:
                check_not_hopeless(error)
                problem = str(error) or "it takes nothing in"
                if problem != last_problem:
                    log.warning("cannot send to %s: %s; trying again", where, problem)
                last_problem = problem
            await asyncio.sleep(_RETRY_SECONDS)

    async def _send_all(self, send: Send, closed: asyncio.Future[None]) -> None:
        self._shown |= {key: unit for key, (_, unit) in self._ended.items()}
        refreshed_at = -self._stale_after
        while not closed.done():
            if (now := time.monotonic()) - refreshed_at > self._stale_after / 3 and self.current:
                refreshed_at, horizon = now, now - self._stale_after
                renewed = [
                    key for key, unit in self._units.items() if not self._events.is_old(unit)
                ]
                self._due |= dict.fromkeys([*renewed, *self._shown.keys() - self._units.keys()])
                self._ended = {key: end for key, end in self._ended.items() if end[0] > horizon}
            due, self._due = self._due, {}
            for key in due:
                try:
                    events = self._events_of(key)
                except Exception as error:
                    self._on_error(key, error)
                    continue
                for event in events:
                    await send(event)
            if not self._due:
                self._stirred.clear()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stirred.wait(), min(0.5, self._stale_after / 6))
        raise ConnectionError("it hung up")

    def _events_of(self, key: str) -> list[bytes]:
        if (unit := self._units.get(key)) is not None:
            self._shown[key] = unit
            self._ended.pop(key, None)
            parent = self._parents.get(key, "")
            above = self._units.get(parent)
            return [self._events.present(key, unit, (parent, above) if above else None)]
        if (unit := self._shown.pop(key, None)) is not None:
            self._ended.setdefault(key, (time.monotonic(), unit))
            return self._events.gone(key, unit)
        return []
