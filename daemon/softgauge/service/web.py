"""The HTTP routes."""

import asyncio
import errno
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest

from softgauge.base.errors import InputError
from softgauge.service.access import guarded

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

# aiohttp logs a traceback for each malformed request, such as a port scanner's.
_quiet = logging.Logger("softgauge.http", logging.CRITICAL)


def application(
    registry: CollectorRegistry,
    why_not_ready: Callable[[], str | None],
    routes: Iterable[web.RouteDef],
    listen_host: str = "127.0.0.1",
    token: str | None = None,
) -> web.Application:
    """`listen_host` and `token` decide which Host may read the `routes` under `/api`."""

    async def metrics(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, registry)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        reason = why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    async def secure(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_SECURITY_HEADERS)

    app = web.Application()
    app.on_response_prepare.append(secure)
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", healthz), web.get("/readyz", readyz)])
    app.add_routes(guarded(route, listen_host, token) for route in routes)
    return app


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Serve `app`, and give its URL. Port 0 takes any free one."""
    runner = web.AppRunner(app, access_log=None, logger=_quiet, shutdown_timeout=1, auto_decompress=False)
    await runner.setup()
    shown = f"[{host}]" if ":" in host else host
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(f"http.listen: cannot listen on {shown}:{port}: {_explain(error)}") from None
        yield f"http://{shown}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def _explain(error: OSError) -> str:
    if isinstance(error, socket.gaierror):
        return 'the host\'s name is unknown. Use an address of this machine, as in "127.0.0.1:9464".'
    if error.errno == errno.EADDRINUSE:
        return "the port is in use. Stop what holds it, or choose another, as in --set http.listen=127.0.0.1:9465."
    if error.errno == errno.EACCES:
        return "this user may not use that port. Choose one above 1023."
    return f'{error.strerror or error}. Use an address of this machine, as in "127.0.0.1:9464".'
