"""The read-only page, and the JSON routes behind it."""

from collections.abc import Awaitable, Callable
from pathlib import Path

import orjson
from aiohttp import web

from forceagg.web.board import Board
from forceagg.web.server import alive

_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def view_application(board: Board) -> web.Application:
    async def units(request: web.Request) -> web.Response:
        return _json(orjson.dumps(board.changes(request.query.get("cursor", ""))))

    async def unit(request: web.Request) -> web.Response:
        record = board.record(request.query.get("key", ""))
        if record is None:
            return _json(b'{"error":"key: names no live unit; the form is level/cluster_id"}', 404)
        return _json(record)

    application = web.Application()
    application.add_routes(
        [web.get("/api/units", units), web.get("/api/unit", unit), web.get("/healthz", alive)]
    )
    for path in _STATIC.iterdir():
        if path.suffix in _TYPES:
            application.router.add_get(f"/{path.name.removesuffix('index.html')}", _file(path))
    return application


def _json(body: bytes, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, content_type="application/json", headers=_HEADERS)


def _file(path: Path) -> Callable[[web.Request], Awaitable[web.Response]]:
    text = path.read_text("utf-8")

    async def serve(_: web.Request) -> web.Response:
        return web.Response(text=text, content_type=_TYPES[path.suffix], headers=_HEADERS)

    return serve
