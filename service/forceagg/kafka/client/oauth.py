"""Bearer tokens for SASL: from an OAuth server, from a file, or from Amazon's IAM."""

import asyncio
import time
from base64 import b64encode
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from urllib.parse import quote_plus

import aiohttp
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from forceagg.contract.errors import InputError, quoted

Fetch = Callable[[], Awaitable[tuple[str, float]]]
"""Gives a token, and the seconds for which it is good."""
_TIMEOUT = aiohttp.ClientTimeout(total=8)


class NoTokenError(KafkaError):  # type: ignore[misc]
    def __str__(self) -> str:
        return f"no token to sign in with: {self.args[0]}"


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Each connection signs in, so a token is shared until half its life is over."""

    def __init__(self, fetch: Fetch, extensions: Mapping[str, str]) -> None:
        self._fetch, self._extensions = fetch, dict(extensions)
        self._token, self._good_until, self._lock = "", 0.0, asyncio.Lock()

    async def token(self) -> str:
        async with self._lock:
            if time.monotonic() >= self._good_until:
                self._token, seconds = await self._fetch()
                self._good_until = time.monotonic() + seconds / 2
        return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions


def from_server(url: str, client_id: str, secret: str, scope: str | None) -> Fetch:
    """The client credentials grant of RFC 6749."""
    login = "Basic " + b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
    form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})

    async def fetch() -> tuple[str, float]:
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT, headers={"Authorization": login}) as http,
                http.post(url, data=form, allow_redirects=False) as response,
            ):
                if response.status != 200:
                    raise NoTokenError(f"the token server answered {response.status}")
                answer = await response.json(content_type=None)
            return str(answer["access_token"]), float(answer.get("expires_in", 60))
        except (aiohttp.ClientError, OSError) as error:
            raise NoTokenError(
                f"the token server cannot be reached: {str(error) or 'it is silent'}"
            ) from None
        except (LookupError, TypeError, ValueError):
            raise NoTokenError("the token server's answer holds no access_token") from None

    return fetch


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
