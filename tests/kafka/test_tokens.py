"""Tokens and deadlines, without a broker."""

import asyncio
import ssl
import time

import pytest
import trustme
from aiohttp import web

from forceagg.kafka.client import oauth
from forceagg.kafka.client.security import security_options
from forceagg.kafka.client.throttle import Throttle
from forceagg.kafka.settings import ConnectionSettings
from tests.support import free_port


def test_a_good_token_outlives_a_failed_refresh_but_not_its_own_life(monkeypatch):
    clock, answers = [1000.0], [("first", 100)]
    monkeypatch.setattr(oauth, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))

    async def fetch():
        if not answers:
            raise oauth.NoTokenError("it is down")
        return answers.pop()

    def token_at(second):
        clock[0] = 1000 + second
        return asyncio.run(tokens.token())

    tokens = oauth.Tokens(fetch, {})
    assert [token_at(0), token_at(60), token_at(99)] == ["first"] * 3
    with pytest.raises(oauth.NoTokenError):
        token_at(100)
    answers.append(("second", 100))
    assert token_at(101) == "second"


def token_from(answer, port, tls=None, **settings):
    async def run():
        app = web.Application()
        app.router.add_post("/token", answer)
        await (runner := web.AppRunner(app)).setup()
        await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()
        login = {"sasl_username": "a", "sasl_password": "b", "sasl_mechanism": "OAUTHBEARER"}
        given = ConnectionSettings(security_protocol="SASL_PLAINTEXT", **login, **settings)
        try:
            return await security_options(given)["sasl_oauth_token_provider"].token()
        finally:
            await runner.cleanup()

    return asyncio.run(run())


def test_the_token_server_is_trusted_by_our_file_and_its_error_is_shown(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(cafile := tmp_path / "ca.pem")

    async def refuse(_):
        body = {"error": "invalid_scope", "error_description": "no\nkafka"}
        return web.json_response(body, status=400)

    url = f"https://127.0.0.1:{(port := free_port())}/token"
    with pytest.raises(oauth.NoTokenError, match=r"400: invalid_scope: no\\.+kafka"):
        token_from(refuse, port, tls, sasl_oauth_token_url=url, ssl_cafile=cafile)


def test_the_token_is_fetched_through_the_proxy(monkeypatch):
    async def as_proxy(request):
        return web.json_response({"access_token": request.headers["Host"]})

    port, closed = free_port(), f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{port}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    assert token_from(as_proxy, port, sasl_oauth_token_url=f"http://{closed}/token") == closed


def test_a_deadline_stands_still_under_a_throttle_and_overlaps_count_once():
    async def wait():
        async with throttle.deadline(0.05):
            throttle.note(0.5)
            throttle.note(0.4)
            await asyncio.sleep(60)

    throttle, started = Throttle(), time.monotonic()
    with pytest.raises(TimeoutError):
        asyncio.run(wait())
    assert time.monotonic() - started >= 0.55
    assert throttle.seconds < 0.9
