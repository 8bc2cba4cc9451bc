"""GeoJSON, Cursor-on-Target and the upstream example, each judged by outside tools."""

import asyncio
import json
import re
import shutil
import socket
import ssl
import subprocess
import time
from contextlib import suppress
from xml.etree import ElementTree

import pytest
import trustme

from forceagg.contract.times import SECOND, parse_time
from forceagg.picture.cot_link import Link
from forceagg.picture.cot_transport import Receiver
from forceagg.simulation.story import EXAMPLE_CATALOGUE
from tests.support import ROOT, eventually, free_port
from tests.support.feeds import (
    Player,
    as_lines,
    encoded,
    membership,
    platoon,
    position_update,
    tracker_row,
)
from tests.support.processes import forceagg

HOSTILE = 'x"/><event uid="y">&\x01'
NOW = int(time.time())
FEED = [
    *platoon(HOSTILE, time=NOW),
    *platoon("b", time=NOW),
    *platoon("nowhere", time=NOW),
    membership("c", [HOSTILE, "b"], level="company"),
    position_update(f"{HOSTILE}0", 58, 14),
    position_update("b0", 58, 15),
]
TAKY, NODE_COT = ROOT / ".cache/taky/bin/taky", ROOT / ".cache/cot"
PARSE = """
import { CoTParser } from "@tak-ps/node-cot";
import { readFileSync } from "fs";
for (const xml of JSON.parse(readFileSync(0, "utf8"))) {
  const { properties, geometry } = await CoTParser.to_geojson(await CoTParser.from_xml(xml));
  console.log(JSON.stringify([properties.callsign, properties.type, geometry.coordinates[0]]));
}
"""


@pytest.mark.skipif(not shutil.which("ogr2ogr"), reason="needs GDAL")
def test_gdal_reads_the_geojson_of_replay(tmp_path):
    done = forceagg(
        "replay", "--catalogue", EXAMPLE_CATALOGUE, "--geojson", "-", input=as_lines(FEED)
    )
    (tmp_path / "force.geojson").write_text(done.stdout)
    command = [
        "ogr2ogr",
        "-f",
        "CSV",
        "/vsistdout/",
        tmp_path / "force.geojson",
        "-lco",
        "GEOMETRY=AS_XY",
    ]
    table = subprocess.run(
        [*command, "-select", "level,template,parent"], capture_output=True, text=True
    )
    assert table.stdout.splitlines()[2:4] == [
        "15,58,platoon,tank-platoon,company/c",
        "15,58,object,,platoon/b",
    ]
    assert (len(table.stdout.splitlines()), table.stderr) == (7, "")


def events_in(data):
    return re.findall(r"<event .*?</event>", data.decode(), re.S)


def by_callsign(data):
    events = [ElementTree.fromstring(text) for text in events_in(data)]
    return {
        own.find("detail/contact").get("callsign"): own
        for own in events
        if own.get("type")[0] == "a"
    }


class Listener:
    def __init__(self, connection):
        self.connection, self.data = connection, b""
        connection.settimeout(0.2)

    def until(self, condition):
        def heard():
            with suppress(TimeoutError):
                self.data += self.connection.recv(1 << 16)
            return condition(self.data)

        eventually(heard, 60, lambda: self.data)


@pytest.mark.skipif(
    not (TAKY.exists() and NODE_COT.exists()), reason="needs taky and node-cot; see .ci/run"
)
def test_units_pass_through_taky_and_come_back_after_it_restarts(app, tmp_path):
    port, config = free_port(), tmp_path / "taky.conf"
    config.write_text(
        f"[taky]\nbind_ip=127.0.0.1\nroot_dir={tmp_path}\n[cot_server]\nport={port}\n[dp_server]\nupload_path={tmp_path}\n"
    )

    def serve():
        server = app.spawn("-c", config, program=[TAKY])

        def connect():
            with suppress(OSError):
                return socket.create_connection(("127.0.0.1", port))

        return server, Listener(server.until(connect))

    server, client = serve()
    app.start()
    app.spawn("cot", *app.flags, "--cot-url", f"tcp://127.0.0.1:{port}", "--cot-stale-after", "10m")
    app.produce(FEED)
    client.until(lambda data: len(by_callsign(data)) == 3 and data.count(b'relation="p"') > 1)
    server.kill()
    _, client = serve()
    client.until(lambda data: len(by_callsign(data)) == 3)
    units = by_callsign(client.data)
    assert units["b"].find("detail/link").attrib == {
        "uid": units["c"].get("uid"),
        "type": "a-h-G-U-C-A",
        "relation": "p",
    }
    texts = json.dumps([ElementTree.tostring(units[name], "unicode") for name in sorted(units)])
    parsed = subprocess.run(
        ["node", "--input-type=module", "-e", PARSE],
        input=texts,
        cwd=NODE_COT,
        capture_output=True,
        text=True,
    )
    expected = [
        ["b", "a-h-G-U-C-A", 15],
        ["c", "a-h-G-U-C-A", 14.5],
        [HOSTILE[:-1] + "\\x01", "a-h-G-U-C-A", 14],
    ]
    assert list(map(json.loads, parsed.stdout.splitlines())) == expected, parsed.stderr
    app.produce([membership("b", [])])
    client.until(lambda data: b"__forcedelete" in data)
    deletion = next(
        own
        for own in map(ElementTree.fromstring, events_in(client.data))
        if own.get("type") == "t-x-d-d"
    )
    assert deletion.find("detail/link").get("uid") == units["b"].get("uid")


def linked(receiver, stale_after=1.0):
    link, player = Link(receiver, "app", stale_after), Player()
    player.play(*FEED)
    for key, record in player.records:
        link.apply(key, encoded(record))
    return link, player


async def run_until(link, condition):
    running = asyncio.create_task(link.run())
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)
    running.cancel()


@pytest.mark.parametrize("way", ["udp", "tls"])
def test_units_stay_fresh_by_udp_and_by_mutual_tls(way):
    authority, heard = trustme.CA(), bytearray()
    ours, theirs = ssl.create_default_context(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    theirs.verify_mode = ssl.CERT_REQUIRED
    for context in (ours, theirs):
        authority.configure_trust(context)
        authority.issue_cert("127.0.0.1").configure_cert(context)

    class Hearing(asyncio.Protocol):
        def data_received(self, data, *_):
            heard.extend(data)

        datagram_received = data_received

    async def listen():
        loop, port = asyncio.get_running_loop(), free_port()
        if way == "udp":
            server, _ = await loop.create_datagram_endpoint(Hearing, ("127.0.0.1", port))
        else:
            server = await loop.create_server(Hearing, "127.0.0.1", port, ssl=theirs)
        link, _ = linked(Receiver("127.0.0.1", port, way == "udp", ours if way == "tls" else None))
        await run_until(
            link, lambda: heard.count(b'callsign="b"') >= 3 and heard.endswith(b"</event>")
        )
        server.close()

    asyncio.run(listen())
    assert sorted(by_callsign(heard))[:2] == ["b", "c"]


def test_a_receiver_that_never_reads_gathers_no_queue():
    async def flood():
        with socket.create_server(("127.0.0.1", 0)) as deaf:
            link, player = linked(Receiver(*deaf.getsockname(), False, None))
            running, record = asyncio.create_task(link.run()), player.records[-1][1]
            for number in range(20_000):
                link.apply(
                    "platoon/b",
                    encoded(record | {"cluster_id": "b" * 2000, "member_count": number}),
                )
                await asyncio.sleep(0)
            running.cancel()
            return len(link._due)

    assert 1 <= asyncio.run(flood()) <= 3


def test_an_event_has_the_time_of_the_sighting_and_an_old_unit_is_stale_and_not_renewed():
    heard, link = (
        bytearray(),
        Link(Receiver("127.0.0.1", port := free_port(), True, None), "app", 1),
    )
    feed = [tracker_row("o", "old", time=NOW - 3 * 86_400), tracker_row("n", "new", time=NOW - 60)]
    for key, record in Player().play(*feed, membership("old", "o", time=NOW)).items():
        link.apply(key, encoded(record))

    class Hearing(asyncio.DatagramProtocol):
        def datagram_received(self, data, _):
            heard.extend(data)

    async def listen():
        loop = asyncio.get_running_loop()
        server, _ = await loop.create_datagram_endpoint(Hearing, ("127.0.0.1", port))
        await run_until(link, lambda: heard.count(b'callsign="new"') >= 3)
        server.close()

    asyncio.run(listen())
    old, new = (
        [parse_time(by_callsign(heard)[name].get(field)) / SECOND for field in ("time", "stale")]
        for name in ("old", "new")
    )
    assert old == [NOW - 3 * 86_400, NOW - 3 * 86_400 + 3600]
    assert (new[0], new[1] > NOW, heard.count(b'callsign="old"')) == (NOW - 60, True, 1)


def test_there_is_no_default_receiver():
    flags = ["cot", "--bootstrap-servers", "127.0.0.1:1"]
    assert "--cot-url: is required" in forceagg(*flags).stderr
    assert "--cot-url: must be tcp://" in forceagg(*flags, "--cot-url", "127.0.0.1:1").stderr
