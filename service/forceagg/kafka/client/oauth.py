"""Bearer tokens for SASL: from an OAuth server, from a file, or from Amazon's IAM."""

import asyncio
import logging
import ssl
import time
from base64 import b64encode
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from urllib.parse import quote_plus

import aiohttp
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from forceagg.contract.errors import InputError, quoted
from forceagg.contract.text import printable

log = logging.getLogger(__name__)

Fetch = Callable[[], Awaitable[tuple[str, float]]]
"""Gives a token, and the seconds for which it is good."""
_RETRY_SECONDS = 5
_TIMEOUT = aiohttp.ClientTimeout(total=8)


class NoTokenError(KafkaError):  # type: ignore[misc]
    def __str__(self) -> str:
        return f"no token to sign in with: {self.args[0]}"


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """All connections share a token, which is refreshed when half its life is over."""

    def __init__(self, fetch: Fetch, extensions: Mapping[str, str]) -> None:
        self._fetch, self._extensions = fetch, dict(extensions)
        self._token, self._lock = "", asyncio.Lock()
        self._refresh_at = self._expires_at = 0.0

    async def token(self) -> str:
        async with self._lock:
            if time.monotonic() >= self._refresh_at:
                await self._refresh()
        return self._token

    async def _refresh(self) -> None:
        asked_at = time.monotonic()
        try:
            self._token, seconds = await self._fetch()
        except NoTokenError as error:
            if (left := self._expires_at - time.monotonic()) <= 0:
                raise
            log.warning("the token is good for %.0f s more, but %s", left, error.args[0])
            self._refresh_at = min(self._expires_at, time.monotonic() + _RETRY_SECONDS)
        else:
            self._refresh_at = asked_at + seconds / 2
            self._expires_at = asked_at + seconds

    def extensions(self) -> dict[str, str]:
        return self._extensions


def from_server(
    url: str, client_id: str, secret: str, scope: str | None, tls: ssl.SSLContext | None = None
) -> Fetch:
    """The client credentials grant of RFC 6749, through the environment's proxy if it has one."""
    login = "Basic " + b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
    form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})

    async def fetch() -> tuple[str, float]:
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT, trust_env=True) as http,
                http.post(
                    url,
                    data=form,
                    headers={"Authorization": login},
                    ssl=tls or True,
                    allow_redirects=False,
                ) as response,
            ):
                if response.status != 200:
                    why = await _error_of(response)
                    raise NoTokenError(f"the token server answered {response.status}{why}")
                answer = await response.json(content_type=None)
            return str(answer["access_token"]), float(answer.get("expires_in", 60))
        except (aiohttp.ClientError, OSError) as error:
            raise NoTokenError(
                f"the token server cannot be reached: {str(error) or 'it is silent'}"
            ) from None
        except (LookupError, TypeError, ValueError):
            raise NoTokenError("the token server's answer holds no access_token") from None

    return fetch


async def _error_of(response: aiohttp.ClientResponse) -> str:
    """The two fields of RFC 6749, section 5.2. The rest of the body might repeat a secret."""
    try:
        answer = await response.json(content_type=None)
        parts = [str(answer[key]) for key in ("error", "error_description") if key in answer]
    except (TypeError, ValueError):
        return ""
    return "".join(f": {printable(part[:300])}" for part in parts)


def from_file(path: Path) -> Fetch:
    """Read for each sign-in, because another program keeps it fresh."""

    async def fetch() -> tuple[str, float]:
        try:
            return path.read_text().strip(), 0.0
        except (OSError, UnicodeError) as error:
            raise NoTokenError(
                f"{quoted(str(path))} cannot be read: {type(error).__name__}"
            ) from None

    return fetch


def from_aws(region: str) -> Fetch:
    """With the credentials that AWS's own tools would find."""
    try:
        from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token
    except ImportError:
        cause = "AWS_MSK_IAM needs an extra; in a clone: pip install '.[msk]'"
        raise InputError("--sasl-mechanism", cause) from None

    async def fetch() -> tuple[str, float]:
        try:
            token, expiry_ms = await asyncio.to_thread(generate_auth_token, region)
        except Exception as error:
            raise NoTokenError(f"AWS gave no credentials: {error}") from None
        return token, min(120.0, expiry_ms / 1000 - time.time())

    return fetch
