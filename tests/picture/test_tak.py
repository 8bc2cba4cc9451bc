"""`cot` against receivers that behave as TAK Server and ATAK do, and symbols of an exercise."""

import asyncio
import ssl
import subprocess
import time
import tomllib
from xml.etree import ElementTree

import pytest

from forceagg import InputError, parse_catalogue
from forceagg.cli.commands.cot import CotSettings
from forceagg.contract.errors import SetupError
from forceagg.contract.times import SECOND, parse_time
from forceagg.picture.cot import Events
from forceagg.picture.cot_link import Link
from forceagg.picture.summaries import summary_of
from forceagg.picture.symbols import svg_of
from tests.support import free_port
from tests.support.feeds import Player, encoded, tracker_row

PASSWORD = "atakatak"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """As TAK Server's scripts make them: encrypted keys, legacy PKCS #12, one server name."""
    folder, secret = tmp_path_factory.mktemp("tak"), f"pass:{PASSWORD}"

    def openssl(command):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)

    new = f"req -newkey rsa:2048 -sha256 -passout {secret}"
    for name in ("ca", "other"):
        usage = "-addext keyUsage=keyCertSign,cRLSign"
        openssl(f"{new} -x509 -subj /CN={name} {usage} -keyout {name}.key -out {name}.pem")
    (folder / "names").write_text("subjectAltName = DNS:takserver\nauthorityKeyIdentifier = keyid")
    export = f"pkcs12 -legacy -export -passout {secret}"
    for name in ("takserver", "user"):
        openssl(f"{new} -subj /CN={name} -keyout {name}.key -out {name}.csr")
        signer = f"-CA ca.pem -CAkey ca.key -passin {secret} -CAcreateserial -extfile names"
        openssl(f"x509 -req -in {name}.csr {signer} -out {name}.pem")
    openssl(f"{export} -in user.pem -inkey user.key -passin {secret} -certfile ca.pem -out u.p12")
    openssl(f"{export} -in ca.pem -nokeys -out truststore.p12")
    (folder / "password").write_text(PASSWORD + "\n")
    return folder


def heard_by(serve, tls=None, **flags):
    async def run():
        port, heard = free_port(), asyncio.Queue()

        async def on_connection(reader, writer):
            if event := await serve(reader):
                heard.put_nowait(event)
            writer.close()

        url = f"{'tls' if tls else 'tcp'}://127.0.0.1:{port}"
        link = Link(CotSettings(cot_url=url, **flags).receiver(), "app", 60)
        for key, record in Player().play(tracker_row("o", "a")).items():
            link.apply(key, encoded(record))
        async with await asyncio.start_server(on_connection, "127.0.0.1", port, ssl=tls):
            tasks = [asyncio.create_task(one) for one in (link.run(), heard.get())]
            (done,), _ = await asyncio.wait(tasks, timeout=60, return_when="FIRST_COMPLETED")
            return ElementTree.fromstring(done.result()).get("uid")

    return asyncio.run(run())


@pytest.fixture
def to_server(keys, monkeypatch):
    monkeypatch.chdir(keys)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile="ca.pem")
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_cert_chain("takserver.pem", "takserver.key", PASSWORD)
    usual = {"cafile": "truststore.p12", "certfile": "u.p12", "server_name": "takserver"}
    usual["key_password_file"] = "password"

    def send(**changes):
        flags = {f"cot_{name}": value for name, value in (usual | changes).items()}
        return heard_by(lambda reader: reader.readuntil(b"</event>"), tls, **flags)

    return send


@pytest.mark.parametrize(
    "files", [{}, {"cafile": "ca.pem", "certfile": "user.pem", "keyfile": "user.key"}]
)
def test_tak_servers_own_files_work(to_server, files):
    assert to_server(**files) == "app.platoon.a"


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        ({"server_name": None}, "--cot-server-name"),
        ({"cafile": "other.pem"}, "--cot-cafile"),
        ({"key_password_file": None}, "password is missing or wrong"),
        ({"certfile": "truststore.p12"}, "holds no private key"),
    ],
)
def test_a_certificate_that_can_never_work_is_not_retried(to_server, changes, remedy):
    with pytest.raises((SetupError, InputError), match=remedy):
        to_server(**changes)


def test_a_server_that_refuses_our_certificate_is_not_retried(keys):
    """OpenSSL's own server, because Python's hangs up without the alert that says why."""
    address = f"127.0.0.1:{free_port()}"
    command = f"openssl s_server -quiet -accept {address} -Verify 2 -pass pass:{PASSWORD}"
    command += " -cert takserver.pem -key takserver.key"
    settings = CotSettings(
        cot_url=f"tls://{address}", cot_cafile=keys / "ca.pem", cot_server_name="takserver"
    )
    with subprocess.Popen(command.split(), cwd=keys, stdin=subprocess.PIPE) as server:
        try:
            with pytest.raises(SetupError, match="--cot-certfile"):
                asyncio.run(asyncio.wait_for(Link(settings.receiver(), "app", 60).run(), 60))
        finally:
            server.kill()


def test_a_client_that_reads_to_the_close_gets_each_event():
    assert heard_by(lambda reader: reader.read(), cot_connection_per_event=True) == "app.platoon.a"


def catalogue(symbol, top=""):
    text = f"""{top}
        affiliation = "hostile"
        types = ["MBT"]
        levels = [{{name = "platoon", templates = {{tanks = {{MBT = 1}}}}}}]
        symbols = {{tanks = "{symbol}"}}"""
    return parse_catalogue(tomllib.loads(text))


@pytest.mark.parametrize(
    ("symbol", "top", "start", "kind", "opex"),
    [
        ("10161010141205000000", "", "1016101", "a-k-", "e"),
        ("120500", 'symbol_context = "simulation"', "1026100", "a-h-", "s"),
        ("10061000141205000000", 'symbol_context = "exercise"', "1016100", "a-k-", "e"),
        ("120500", "", "1006100", "a-h-", None),
    ],
)
def test_what_is_not_real_says_so_everywhere(symbol, top, start, kind, opex):
    own = catalogue(symbol, top)
    assert own.symbols[1].startswith(start)
    assert {code[2] for code in (*own.symbols, *own.blank_symbols.values())} == {start[2]}
    record = Player(own).play(tracker_row("o", "a"))["platoon/a"]
    event = Events("app", 60, 3600).present("platoon/a", summary_of(encoded(record)), None)
    root = ElementTree.fromstring(event)
    assert (root.get("type")[:4], root.get("opex")) == (kind, opex)
    assert (svg_of(own.symbols[1]) == svg_of(catalogue("120500").symbols[1])) == (opex is None)


def test_an_exercises_symbol_cannot_be_declared_real():
    with pytest.raises(InputError, match="symbol_context"):
        catalogue("10161010141205000000", 'symbol_context = "reality"')


@pytest.mark.parametrize(("age", "life"), [(0, 120), (1800, 120), (3570, 30), (9000, 0)])
def test_from_start_to_stale_is_only_the_life_that_a_unit_has_left(age, life):
    """ATAK counts that span from when it receives the event."""
    record = Player().play(tracker_row("o", "a", time=time.time() - age))["platoon/a"]
    event = Events("app", 120, 3600).present("platoon/a", summary_of(encoded(record)), None)
    start, stale = (
        parse_time(ElementTree.fromstring(event).get(own)) for own in ("start", "stale")
    )
    assert life - 20 <= (stale - start) / SECOND <= life
