"""Patches for aiokafka 0.14.0 around each request: its timeout, its throttle time, and its sign-in.

A broker can end a SASL session after a set time, and then closes the connection at the next
request. So a connection signs in again before that, and holds its other requests meanwhile
(KIP-368).
"""

import asyncio
import time
from dataclasses import dataclass, field
from typing import Any

from aiokafka.conn import AIOKafkaConnection, CloseReason
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.protocol.admin import SaslAuthenticateRequest, SaslHandShakeRequest
from aiokafka.protocol.group import JoinGroupRequest, SyncGroupRequest

from forceagg.kafka.client.errors import patience
from forceagg.kafka.client.throttle import Throttle, throttle

_SESSION_SHARE = 0.6
"""Of a session's life. The rest is for a request that waits behind another."""
_SHORTEST_SESSION = 1.1
"""Seconds. A broker refuses two sign-ins within one."""
_connect, _send = AIOKafkaConnection.connect, AIOKafkaConnection.send


@dataclass
class _State:
    join_seconds: float
    throttle: Throttle = field(default_factory=Throttle)
    sign_in_at: float = float("inf")
    signing_in: asyncio.Task[None] | None = None


async def connect(connection: Any) -> Any:
    connection.state = _State(connection._request_timeout)
    connection._request_timeout = patience.request_seconds
    return await _connect(connection)


def send(connection: Any, request: Any, expect_response: bool = True) -> Any:
    """As aiokafka's own, it writes the request at once if it can, and returns an awaitable."""
    state: _State = connection.state
    is_sign_in = isinstance(request, SaslHandShakeRequest | SaslAuthenticateRequest)
    if not is_sign_in and time.monotonic() >= state.sign_in_at:
        state.signing_in = state.signing_in or asyncio.create_task(_sign_in_again(connection))
        return _send_after(state.signing_in, connection, request, expect_response)
    return _send_now(connection, request, expect_response)


def _send_now(connection: Any, request: Any, expect_response: bool) -> Any:
    # Only a join may take longer, because it waits for the other members. So may what follows one.
    may_wait = isinstance(request, JoinGroupRequest | SyncGroupRequest | SaslHandShakeRequest)
    seconds = connection.state.join_seconds if may_wait else patience.request_seconds
    connection._request_timeout = None
    try:
        return _answer(connection.state, _send(connection, request, expect_response), seconds)
    finally:
        connection._request_timeout = patience.request_seconds


async def _answer(state: _State, pending: Any, seconds: float) -> Any:
    async with state.throttle.deadline(seconds):
        response = await pending
    if (milliseconds := getattr(response, "throttle_time_ms", 0)) > 0:
        state.throttle.note(milliseconds / 1000)
        throttle.note(milliseconds / 1000)
    if milliseconds := getattr(response, "session_lifetime_ms", 0):
        life = max(_SHORTEST_SESSION, _SESSION_SHARE * milliseconds / 1000)
        state.sign_in_at = time.monotonic() + life
    return response


async def _sign_in_again(connection: Any) -> None:
    state: _State = connection.state
    due = state.sign_in_at
    try:
        await connection._do_sasl_handshake()
    except (KafkaError, OSError) as error:
        connection.close(reason=CloseReason.AUTH_FAILURE, exc=error)
    finally:
        state.signing_in = None
    if state.sign_in_at == due:
        state.sign_in_at = float("inf")


async def _send_after(
    signing_in: asyncio.Task[None], connection: Any, request: Any, expect_response: bool
) -> Any:
    await asyncio.wait([signing_in])
    if not connection.connected():
        raise KafkaConnectionError("the connection was lost while signing in again")
    return await _send_now(connection, request, expect_response)
