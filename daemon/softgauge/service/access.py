"""Who may read `/api`, and who may send commands to it."""

import hashlib
import hmac
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web

from softgauge.base.errors import InputError
from softgauge.plant import Plant
from softgauge_connectors.mqtt_address import is_loopback
from softgauge_connectors.plugins import ConnectorError
from softgauge_connectors.secrets import read_secret

_SHORTEST_TOKEN, _LONGEST_TOKEN = 16, 1024
_FOREIGN_HOST = (
    "its Host is another site's. Address the service as 127.0.0.1 or localhost; behind a proxy, set http.token_file."
)


class Refusal(NamedTuple):
    status: int
    error: str


def http_token(plant: Plant, folder: Path) -> str | None:
    """The token that commands must carry, if one is configured. No error repeats it."""
    http = plant.http
    try:
        token = read_secret("token", http.token_env, http.token_file, folder)
    except ConnectorError as error:
        raise InputError(f"http.{error.key}: {error}") from None
    if token is None or re.fullmatch(f"[!-~]{{{_SHORTEST_TOKEN},{_LONGEST_TOKEN}}}", token):
        return token
    raise InputError(
        f"http.{'token_env' if http.token_env else 'token_file'}: a token is {_SHORTEST_TOKEN} to {_LONGEST_TOKEN} "
        "ASCII letters, digits or punctuation marks, on one line with no spaces. Make one with `openssl rand -hex 24`."
    )


def guarded(route: web.RouteDef, listen_host: str, token: str | None) -> web.RouteDef:
    """Against DNS rebinding: another site can point its own name at this machine, and its pages then read freely.

    This is no middleware, as aiohttp's cache of those would keep each service, and its engine, after a reload.
    """
    # A command's route refuses a foreign Host itself, so that it is counted and answered as a command.
    is_reading = route.path.startswith("/api/") and route.kwargs.get("name") != "command"
    if not (is_reading and token is None and is_loopback(listen_host)):
        return route

    async def guard(request: web.Request) -> web.StreamResponse:
        if not _has_own_host(request):
            return web.json_response({"ok": False, "error": _FOREIGN_HOST}, status=403)
        return await route.handler(request)

    return web.route(route.method, route.path, guard, **route.kwargs)


def command_policy(listen_host: str, token: str | None) -> str:
    return "token" if token is not None else "open" if is_loopback(listen_host) else "off"


def command_refusal(request: web.Request, listen_host: str, token: str | None) -> Refusal | None:
    if command_policy(listen_host, token) == "off":
        return Refusal(
            403,
            "http.listen is open to the network, so commands need a token. "
            "Set http.token_file or http.token_env, or send commands over MQTT.",
        )
    if token is None and not _has_own_host(request):
        return Refusal(403, _FOREIGN_HOST)
    if not _is_from_own_page(request, proxied=token is not None):
        return Refusal(403, "it comes from another site's page. Send it from the service's own page, or a program.")
    if token is not None and not _carries(request, token):
        return Refusal(401, "its token is missing or wrong. Send the header Authorization: Bearer TOKEN.")
    # A form cannot have this type, and a script on another site must first ask for leave, which is never given.
    if request.content_type != "application/json":
        return Refusal(415, "send it with the header Content-Type: application/json.")
    return None


def _has_own_host(request: web.Request) -> bool:
    try:
        return is_loopback(urlsplit(f"//{request.headers.get('Host', '')}").hostname or "")
    except ValueError:
        return False


def _is_from_own_page(request: web.Request, proxied: bool) -> bool:
    """Only a browser sends these headers, and no page can choose them. A proxy may change the scheme and the Host."""
    site, origin, host = (request.headers.get(name) for name in ("Sec-Fetch-Site", "Origin", "Host"))
    if site not in (None, "same-origin", "none"):
        return False
    if origin in (None, f"http://{host}"):
        return True
    if not proxied:
        return False
    hosts = filter(None, (host, request.headers.get("X-Forwarded-Host")))
    return site == "same-origin" or any(origin in (f"http://{name}", f"https://{name}") for name in hosts)


def _carries(request: web.Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    # Digests are of one length, so the time taken does not tell the token's.
    digests = (hashlib.sha256(text.encode(errors="backslashreplace")).digest() for text in (offered.strip(), token))
    return hmac.compare_digest(*digests) and scheme.lower() == "bearer"
