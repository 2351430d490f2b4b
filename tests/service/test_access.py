import asyncio
import logging
from contextlib import asynccontextmanager

import aiohttp
import pytest
from aiohttp import web
from prometheus_client import CollectorRegistry

from softgauge.base.errors import InputError
from softgauge.plant import load_plant
from softgauge.service import access, commanding
from softgauge.service.commands import Desk
from softgauge.service.web import application, listening

HOST, TOKEN = "127.0.0.1", "0123456789abcdef"
JSON = {"Content-Type": "application/json"}
BEARER = {**JSON, "Authorization": f"Bearer {TOKEN}"}
BODY = b'{"source": "air"}'


@asynccontextmanager
async def serving(desk, listen_host=HOST, token=None):
    """Always on loopback: `listen_host` is only what the routes are told."""

    async def later(_):
        return web.Response()

    routes = [web.get("/api/alarms", later), web.route("*", "/api/later", later)]
    routes.append(commanding.command_route(desk, listen_host, token))
    app = application(CollectorRegistry(), lambda: None, routes, listen_host, token)
    async with listening(app, HOST, 0) as url, aiohttp.ClientSession(url) as client:
        yield client


def ask(method, route, headers, listen_host=HOST, token=None, body=None):
    """The response, its text, and the commands that reached the engine."""
    obeyed = []

    def obey(order):
        obeyed.append(order)
        order.finish(None)

    async def exchange():
        async with serving(Desk(obey), listen_host, token) as client:
            response = await client.request(method, route, headers=headers, data=body)
            return response, await response.text(), obeyed

    return asyncio.run(exchange())


@pytest.mark.parametrize(
    ("listen_host", "token", "headers", "status"),
    [
        (HOST, None, JSON, 200),
        (HOST, None, {**JSON, "Host": "[::1]:1", "Origin": "http://[::1]:1", "Sec-Fetch-Site": "same-origin"}, 200),
        (HOST, None, {**JSON, "Sec-Fetch-Site": "same-site"}, 403),
        (HOST, None, {**JSON, "Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        (HOST, None, {**JSON, "Host": "a.example", "Origin": "http://a.example", "Sec-Fetch-Site": "same-origin"}, 403),
        (HOST, None, {**JSON, "Origin": "http://a.example", "X-Forwarded-Host": "a.example"}, 403),
        ("0.0.0.0", None, BEARER, 403),
        (HOST, TOKEN, JSON, 401),
        (HOST, TOKEN, BEARER, 200),
        ("0.0.0.0", TOKEN, {**JSON, "Authorization": f"bearer {TOKEN}", "Host": "plant.example"}, 200),
        ("0.0.0.0", TOKEN, {**JSON, "Authorization": f"Bearer {TOKEN[:-1]}"}, 401),
        ("0.0.0.0", TOKEN, {**JSON, "Authorization": f"Bearer {TOKEN}é"}, 401),
        ("0.0.0.0", TOKEN, {**JSON, "Authorization": f"Basic {TOKEN}"}, 401),
        ("0.0.0.0", TOKEN, {**BEARER, "Content-Type": "text/plain"}, 415),
        # Behind an https proxy that keeps the Host, names it in another header, or drops it.
        (HOST, TOKEN, {**BEARER, "Origin": "https://plant.example", "Host": "plant.example"}, 200),
        (HOST, TOKEN, {**BEARER, "Origin": "https://plant.example", "X-Forwarded-Host": "plant.example"}, 200),
        (HOST, TOKEN, {**BEARER, "Origin": "https://plant.example", "Sec-Fetch-Site": "same-origin"}, 200),
        (HOST, TOKEN, {**BEARER, "Origin": "https://a.example", "Host": "plant.example"}, 403),
        (HOST, TOKEN, {**BEARER, "Origin": "null"}, 403),
        (HOST, TOKEN, {**BEARER, "Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_only_a_permitted_command_reaches_the_engine(caplog, listen_host, token, headers, status):
    caplog.set_level(logging.DEBUG)
    response, text, obeyed = ask("POST", "/api/command/baseline", headers, listen_host, token, BODY)
    assert (response.status, len(obeyed)) == (status, status == 200)
    assert ("WWW-Authenticate" in response.headers) == (status == 401)
    assert "baseline" in caplog.text
    assert TOKEN[:-1] not in f"{text}{response.headers}{caplog.text}"


@pytest.mark.parametrize(
    ("request_line", "host", "listen_host", "token", "status"),
    [
        ("GET /api/alarms", "localhost:9464", HOST, None, 200),
        ("GET /api/alarms", "a.example", HOST, None, 403),
        ("GET /api/alarms", "127.0.0.1.a.example", "localhost", None, 403),
        ("GET /api/alarms", "[", "::1", None, 403),
        ("GET /api/later", "a.example", HOST, None, 403),
        ("POST /api/later", "a.example", HOST, None, 403),
        ("GET /api/alarms", "plant.example", HOST, TOKEN, 200),
        ("GET /api/alarms", "plant.example", "0.0.0.0", None, 200),
        ("GET /metrics", "plant.example", HOST, None, 200),
    ],
)
def test_on_loopback_the_api_answers_only_to_its_own_name(request_line, host, listen_host, token, status):
    assert ask(*request_line.split(), {"Host": host}, listen_host, token)[0].status == status


@pytest.mark.parametrize("request_line", ["GET /metrics", "GET /api/alarms", "GET /no", "OPTIONS /api/command/shelve"])
def test_no_response_may_be_framed_sniffed_or_shared(request_line):
    asking = {"Origin": "http://a.example", "Access-Control-Request-Method": "POST"}
    headers = ask(*request_line.split(), asking)[0].headers
    assert headers["X-Content-Type-Options"] == "nosniff"
    assert {"default-src 'self'", "frame-ancestors 'none'"} <= set(headers["Content-Security-Policy"].split("; "))
    assert not [name for name in headers if name.lower().startswith("access-control")]


@pytest.mark.parametrize(("size", "status"), [(4096, 200), (4097, 400), (200_000, 400)])
def test_a_body_is_bounded(size, status):
    response, _, obeyed = ask("POST", "/api/command/baseline", JSON, body=BODY.ljust(size))
    assert (response.status, len(obeyed)) == (status, status == 200)


def test_a_body_that_never_ends_is_given_up(monkeypatch):
    monkeypatch.setattr(commanding, "_BODY_WAIT", 0.05)
    response, _, obeyed = ask("POST", "/api/command/baseline", {**JSON, "Content-Length": "100"}, body=BODY)
    assert (response.status, obeyed) == (408, [])


def test_a_command_that_waits_too_long_may_still_take_effect(monkeypatch):
    monkeypatch.setattr(commanding, "_ANSWER_WAIT", 0.05)
    orders = []
    desk = Desk(orders.append)

    async def exchange():
        async with serving(desk) as client:
            response = await client.post("/api/command/baseline", headers=JSON, data=BODY)
            assert response.status == 503
            assert "may still take effect" in (await response.json())["error"]
            orders.pop().finish(None)

    asyncio.run(exchange())
    assert (desk.counts["done"], desk.counts["refused"]) == (1, 0)


def token_of(folder, *settings):
    (folder / "plant.toml").write_text('[balance.air]\nequations = ["A = B"]\n')
    return access.http_token(load_plant(folder / "plant.toml", settings), folder)


def test_the_token_comes_from_a_file_or_the_environment(tmp_path, monkeypatch):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n")
    monkeypatch.setenv("THE_TOKEN", TOKEN[::-1])
    assert token_of(tmp_path) is None
    assert token_of(tmp_path, "http.token_file=token") == TOKEN
    assert token_of(tmp_path, "http.token_env=THE_TOKEN") == TOKEN[::-1]


@pytest.mark.parametrize("token", [TOKEN[:-1], f"{TOKEN} x", f"{TOKEN}\nx", f"{TOKEN}é", TOKEN * 65], ids=range(5))
@pytest.mark.parametrize("key", ["token_file", "token_env"])
def test_a_weak_or_unsendable_token_is_refused_and_not_repeated(tmp_path, monkeypatch, key, token):
    (tmp_path / "THE_TOKEN").write_text(token)
    monkeypatch.setenv("THE_TOKEN", token)
    with pytest.raises(InputError, match=rf"^http\.{key}: a token is 16 to") as raised:
        token_of(tmp_path, f"http.{key}=THE_TOKEN")
    assert TOKEN[:-1] not in str(raised.value)


@pytest.mark.parametrize("key", ["token", "token_file", "token_env"])
def test_a_token_written_in_the_plant_file_is_refused_and_not_repeated(tmp_path, key):
    with pytest.raises(InputError, match=rf"http\.{key}\b") as raised:
        token_of(tmp_path, f"http.{key}={TOKEN}")
    assert TOKEN not in str(raised.value)
