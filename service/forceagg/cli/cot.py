"""forceagg cot"""

import asyncio
import logging
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import Field

from forceagg.cli.process import run_until_signal
from forceagg.contract.errors import InputError
from forceagg.contract.settings import Duration, Settings
from forceagg.contract.tls import client_context, load_identity
from forceagg.kafka.settings import ConnectionSettings, TopicSettings
from forceagg.monitoring.logs import LogSettings, configure_logs
from forceagg.picture.cot_link import Link, Receiver

log = logging.getLogger(__name__)


class CotSettings(Settings):
    """Cursor-on-Target"""

    cot_url: str
    """tcp://HOST:PORT, tls://HOST:PORT or udp://HOST:PORT. Required."""
    cot_stale_after: Duration = Field(default="2m", ge=1, le=86_400, validate_default=True)
    """How long a receiver keeps a unit that it hears no more of. Each is sent thrice as often."""
    cot_cafile: Path | None = None
    """For tls: the authorities to trust, in PEM. Default: the system's."""
    cot_certfile: Path | None = None
    """For tls: this client's certificate in PEM."""
    cot_keyfile: Path | None = None
    """Its private key, unencrypted, unless the certificate's file holds it."""
    cot_lenient_x509: bool = False
    """Turn off the strict X.509 checks of Python 3.13."""

    def receiver(self) -> Receiver:
        try:
            url = urlsplit(self.cot_url)
            host, port = url.hostname, url.port
        except ValueError:
            host = port = None
        if not (host and port and url.scheme in ("tcp", "tls", "udp")):
            raise InputError(
                "--cot-url", "must be tcp://HOST:PORT, tls://HOST:PORT or udp://HOST:PORT"
            )
        if url.scheme == "tls":
            context = client_context("--cot", self.cot_cafile, self.cot_lenient_x509)
            load_identity(context, "--cot", self.cot_certfile, self.cot_keyfile)
            return Receiver(host, port, False, context)
        if self.cot_cafile or self.cot_certfile or self.cot_keyfile:
            raise InputError("--cot-url", "must be tls://HOST:PORT, or the certificates go unused")
        return Receiver(host, port, url.scheme == "udp", None)


def cot(
    options: CotSettings, brokers: ConnectionSettings, names: TopicSettings, logs: LogSettings
) -> None:
    """Send the classified force to a TAK server or client, as Cursor-on-Target."""
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.tools.watch import follow_results

    configure_logs(logs)
    link, connection = (
        Link(options.receiver(), names.app_id, options.cot_stale_after),
        Connection(brokers),
    )

    def note(problem: str | None) -> None:
        if problem and link.current:
            log.warning("%s; waiting", problem)
        link.current = problem is None

    async def relay() -> None:
        topic = names.topics.classifications
        following = follow_results(connection, topic, link.apply, note, on_recreated=link.clear)
        await asyncio.gather(link.run(), following)

    run_until_signal(relay())
