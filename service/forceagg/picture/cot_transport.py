"""Carry Cursor-on-Target events to a receiver, over UDP, TCP or TLS."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import NamedTuple

from forceagg.contract.errors import SetupError

_TIMEOUT = 15.0
_DATAGRAM_PAUSE = 0.001
"""UDP has no way to say that it is too fast."""
_WRONG_NAME = 62, 64
_OUT_OF_DATE = 9, 10
"""OpenSSL's codes. A clock or a renewal at the server mends the last two, so they are retried."""
_REFUSALS = ("UNKNOWN_CA", "BAD_CERTIFICATE", "CERTIFICATE_REQUIRED", "CERTIFICATE_UNKNOWN")

Send = Callable[[bytes], Awaitable[None]]
Channel = tuple[Send, asyncio.Future[None]]
"""How to send, and what is done once the receiver has hung up."""


class Receiver(NamedTuple):
    host: str
    port: int
    udp: bool
    tls: ssl.SSLContext | None
    server_name: str | None = None
    connection_per_event: bool = False


def connected(receiver: Receiver) -> AbstractAsyncContextManager[Channel]:
    if receiver.udp:
        return _datagrams(receiver)
    return _connection_per_event(receiver) if receiver.connection_per_event else _stream(receiver)


def check_not_hopeless(error: OSError) -> None:
    """Raises `SetupError` if no retry with these certificates can work."""
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code not in _OUT_OF_DATE:
        remedy = "Give its authority as --cot-cafile"
        if error.verify_code in _WRONG_NAME:
            remedy = "Give the name in it as --cot-server-name; TAK Server's is often takserver"
        elif error.verify_code in (78, *range(80, 95)):
            remedy = "Reissue it, or give --cot-lenient-x509"
        cause = error.verify_message.rstrip(".")
        raise SetupError(f"the receiver's certificate is refused: {cause}. {remedy}") from None
    if isinstance(error, ssl.SSLError) and str(error.reason).endswith(_REFUSALS):
        raise SetupError(
            f"the receiver refuses this client's certificate ({error.reason}). Give one that its "
            "authority has issued as --cot-certfile"
        ) from None


@asynccontextmanager
async def _datagrams(receiver: Receiver) -> AsyncIterator[Channel]:
    loop = asyncio.get_running_loop()
    socket, _ = await loop.create_datagram_endpoint(
        asyncio.DatagramProtocol, remote_addr=(receiver.host, receiver.port)
    )

    async def post(event: bytes) -> None:
        socket.sendto(event)
        await asyncio.sleep(_DATAGRAM_PAUSE)

    try:
        yield post, loop.create_future()
    finally:
        socket.close()


async def _open(receiver: Receiver) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    opening = asyncio.open_connection(
        receiver.host, receiver.port, ssl=receiver.tls, server_hostname=receiver.server_name
    )
    return await asyncio.wait_for(opening, _TIMEOUT)


@asynccontextmanager
async def _connection_per_event(receiver: Receiver) -> AsyncIterator[Channel]:
    """ATAK's own TCP input reads an event only when its sender has closed."""

    async def send(event: bytes) -> None:
        _, writer = await _open(receiver)
        try:
            writer.write(event)
        finally:
            writer.close()
        await asyncio.wait_for(writer.wait_closed(), _TIMEOUT)

    await send(b"")  # So that a receiver which is down is known at once.
    yield send, asyncio.get_running_loop().create_future()


@asynccontextmanager
async def _stream(receiver: Receiver) -> AsyncIterator[Channel]:
    reader, writer = await _open(receiver)

    async def send(event: bytes) -> None:
        if writer.is_closing():
            raise ConnectionError("it hung up")
        writer.write(event)
        await asyncio.wait_for(writer.drain(), _TIMEOUT)

    async def discard() -> None:
        """A server sends everyone's events back, and stalls if they are not read."""
        with suppress(OSError):
            while await reader.read(1 << 16):
                pass

    discarding = asyncio.create_task(discard())
    try:
        yield send, discarding
    except OSError as error:
        # Under TLS 1.3 our certificate is refused only after the handshake, on the reading side.
        cause = reader.exception()
        raise (cause if isinstance(cause, ssl.SSLError) else error) from None
    finally:
        discarding.cancel()
        writer.transport.abort()
