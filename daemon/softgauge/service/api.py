"""`/api`: the alarms, and commands from this machine only."""

import asyncio
import ipaddress
from collections.abc import Callable
from urllib.parse import urlsplit

from aiohttp import web

from softgauge.engine.records import Record
from softgauge.service.commands import LARGEST_COMMAND, Desk


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def api_routes(alarms: Callable[[], list[Record]], desk: Desk, listen_host: str) -> list[web.RouteDef]:
    async def list_alarms(_: web.Request) -> web.Response:
        return web.json_response({"alarms": alarms()})

    async def command(request: web.Request) -> web.Response:
        verb = request.match_info["verb"]
        if refusal := _refusal(request, listen_host):
            status, error = refusal
            desk.note_refusal(verb, error)
            refused = {"kind": "answer", "command": verb, "request": None, "ok": False, "error": error}
            return web.json_response(refused, status=status)
        try:
            payload = await request.content.readexactly(LARGEST_COMMAND + 1)
        except asyncio.IncompleteReadError as whole:
            payload = whole.partial
        answers: asyncio.Queue[Record] = asyncio.Queue()
        desk.take(verb, payload, answers.put_nowait)
        answer = await answers.get()
        return web.json_response(answer, status=200 if answer["ok"] else 400)

    return [web.get("/api/alarms", list_alarms), web.post("/api/command/{verb}", command)]


def _refusal(request: web.Request, listen_host: str) -> tuple[int, str] | None:
    """A page of another site can post a form here, or point its own name at this machine."""
    if not is_loopback(listen_host):
        return 403, "http.listen is open to the network, and HTTP has no password. Send commands over MQTT."
    host = request.headers.get("Host", "")
    try:
        own_name = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        own_name = False
    if not own_name or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        return 403, "its Host or Origin is another site's. Address the service as 127.0.0.1 or localhost."
    if request.content_type != "application/json":
        return 415, "send it with the header Content-Type: application/json."
    return None
