"""Serve a file that is made on demand, also by ranges, as GDAL and QGIS read it.

The picture changes between two ranges. So a client's ranges are cut from the copy that it last got
whole, or asked the size of.
"""

import time
from collections.abc import Awaitable, Callable
from hashlib import blake2b
from typing import NamedTuple

from aiohttp import web

_KEPT_SECONDS = 60
_MOST_COPIES = 8


class _Copy(NamedTuple):
    body: bytes
    tag: str
    used_at: float


class Downloads:
    def __init__(self) -> None:
        self._copies: dict[tuple[str | None, str], _Copy] = {}

    async def respond(
        self, request: web.Request, kind: str, make: Callable[[], Awaitable[bytes]]
    ) -> web.Response:
        client, now = (request.remote, request.path_qs), time.monotonic()
        held = self._copies.pop(client, None)
        try:
            wanted = request.http_range if "Range" in request.headers else None
        except ValueError:
            wanted = None  # RFC 9110 lets a server ignore a range that it does not understand.
        if held is None or wanted is None or now - held.used_at > _KEPT_SECONDS:
            body = await make()
            held = _Copy(body, f'"{blake2b(body, digest_size=12).hexdigest()}"', now)
        recent = [pair for pair in self._copies.items() if now - pair[1].used_at <= _KEPT_SECONDS]
        self._copies = dict([*recent[1 - _MOST_COPIES :], (client, held._replace(used_at=now))])
        headers = {"Accept-Ranges": "bytes", "ETag": held.tag, "Content-Type": kind}
        if wanted is None or request.headers.get("If-Range", held.tag) != held.tag:
            return web.Response(body=held.body, headers=headers)
        size = len(held.body)
        start, end, _ = wanted.indices(size)
        if start >= end:
            return web.Response(status=416, headers={"Content-Range": f"bytes */{size}"})
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
        return web.Response(status=206, body=held.body[start:end], headers=headers)
