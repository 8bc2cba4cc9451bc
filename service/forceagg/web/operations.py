"""/metrics, /healthz and /readyz."""

from collections.abc import Awaitable, Callable

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from forceagg.monitoring.health import Health
from forceagg.web.server import alive


def metrics_route(registry: CollectorRegistry) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    return metrics


def operations_application(health: Health, registry: CollectorRegistry) -> web.Application:
    async def ready(_: web.Request) -> web.Response:
        reasons = health.reasons
        text = "".join(f"{line}\n" for line in reasons or ["ready"])
        return web.Response(text=text, status=503 if reasons else 200)

    application = web.Application()
    routes = {"/metrics": metrics_route(registry), "/healthz": alive, "/readyz": ready}
    application.add_routes([web.get(route, handler) for route, handler in routes.items()])
    return application
