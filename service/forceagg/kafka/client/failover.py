"""Patches for aiokafka 0.14.0, for when one broker of several stops answering.

aiokafka asks one broker at a time, at random, and waits out the whole request timeout on each.
Here a question that any broker can answer goes to the next one after a moment. And once the
cluster stops listing a broker, every request that still waits on it fails, and so is sent again.
"""

import asyncio
import copy
import random
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakSet

from aiokafka import client as client_module
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import AIOKafkaConnection, CloseReason, collect_hosts
from aiokafka.errors import KafkaConnectionError, KafkaError

from forceagg.kafka.client import requests

_HEAD_START = 0.3
_SUSPECT_SECONDS = 10

_Answer = TypeVar("_Answer")
Address = tuple[str, int]

_suspects: dict[Address, float] = {}
"""Brokers that were slow or failed, and when."""
_ever_listed: dict[object, set[Address]] = defaultdict(set)
"""By cluster id, every broker that has been in its metadata."""
_connections: WeakSet[Any] = WeakSet()
_connecting: ContextVar[object] = ContextVar("connecting")
_bootstrap, _get_conn = AIOKafkaClient.bootstrap, AIOKafkaClient._get_conn


def apply() -> None:
    AIOKafkaClient.bootstrap = _bootstrap_from_any
    AIOKafkaClient.get_random_node = _prompt_node
    AIOKafkaClient._metadata_update = _update_metadata
    AIOKafkaClient._get_conn = _get_conn_alone
    AIOKafkaClient._get_conn_lock = property(_lock_of_node)
    AIOKafkaConnection.connect = _connect_tracked
    AIOKafkaConnection.send = requests.send


def _likeliest_first(addresses: Iterable[Address]) -> list[Address]:
    horizon, ordered = time.monotonic() - _SUSPECT_SECONDS, list(addresses)
    random.shuffle(ordered)
    return sorted(ordered, key=lambda address: max(horizon, _suspects.get(address, horizon)))


async def _first_answer(
    addresses: Iterable[Address], ask: Callable[[Address], Awaitable[_Answer]]
) -> _Answer:
    waiting, asked = _likeliest_first(addresses), dict[asyncio.Future[_Answer], Address]()
    failure: BaseException = KafkaConnectionError("no broker is known")
    try:
        while waiting or asked:
            if waiting:
                address = waiting.pop(0)
                asked[asyncio.ensure_future(ask(address))] = address
            timeout = _HEAD_START if waiting else None
            done, _ = await asyncio.wait(asked, timeout=timeout, return_when="FIRST_COMPLETED")
            for attempt in done:
                if (error := attempt.exception()) is None:
                    return attempt.result()
                failure, _suspects[asked.pop(attempt)] = error, time.monotonic()
            _suspects.update(dict.fromkeys(asked.values(), time.monotonic()))
        raise failure
    finally:
        for attempt in asked:
            attempt.cancel()


def _nodes(client: Any) -> dict[Address, int]:
    return {(broker.host, broker.port): broker.nodeId for broker in client.cluster.brokers()}


async def ask_any(client: Any, request: Any) -> Any:
    """The first answer from any broker. Use it only for a request that changes nothing."""
    nodes = _nodes(client)
    return await _first_answer(nodes, lambda address: client.send(nodes[address], request))


async def _bootstrap_from_any(client: Any) -> None:
    async def through(address: Address) -> None:
        host, port = address
        # The copy shares the client's metadata, and knows of one host alone.
        single = copy.copy(client)
        single._bootstrap_servers = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        single._sync_task, single._conns = True, {}
        await _bootstrap(single)
        if not client.cluster.brokers():
            raise KafkaConnectionError(f"{host}:{port} knows of no broker yet")

    hosts = collect_hosts(client._bootstrap_servers)
    await _first_answer([(host, port) for host, port, _ in hosts], through)
    client._sync_task = client._sync_task or asyncio.create_task(client._md_synchronizer())


def _prompt_node(client: Any) -> int | None:
    nodes = _nodes(client)
    return next((nodes[address] for address in _likeliest_first(nodes)), None)


async def _update_metadata(client: Any, cluster: Any, topics: Iterable[str] | None) -> bool:
    request = client_module.MetadataRequest(None if topics is None else list(topics))
    try:
        metadata = await ask_any(client, request)
    except (KafkaError, OSError, KeyError):
        cluster.failed_update(None)
        await asyncio.sleep(0.1)  # Its callers try again at once.
        return False
    if metadata.brokers:
        cluster.update_metadata(metadata)
        note_brokers(metadata.cluster_id, [(host, port) for _, host, port, *_ in metadata.brokers])
    return bool(metadata.brokers)


def note_brokers(cluster_id: object, listed: Iterable[Address]) -> None:
    """Close the connections to brokers that the cluster no longer lists."""
    present = set(listed)
    _ever_listed[cluster_id] |= present
    if gone := _ever_listed[cluster_id] - present:
        _suspects.update(dict.fromkeys(gone, time.monotonic()))
        for connection in list(_connections):
            if (connection.host, connection.port) in gone and connection.connected():
                connection.close(reason=CloseReason.CONNECTION_BROKEN)


async def _get_conn_alone(client: Any, node_id: int, **options: Any) -> Any:
    _connecting.set(node_id)
    return await _get_conn(client, node_id, **options)


def _lock_of_node(client: Any) -> asyncio.Lock:
    """In place of one lock for all, which a silent broker would hold."""
    locks: dict[object, asyncio.Lock] = vars(client).setdefault("locks", defaultdict(asyncio.Lock))
    return locks[_connecting.get(None)]


async def _connect_tracked(connection: Any) -> Any:
    _connections.add(connection)
    return await requests.connect(connection)
