"""forceagg cot"""

from pathlib import Path
from urllib.parse import urlsplit

from pydantic import Field

from forceagg.cli.process import run_together, run_until_signal
from forceagg.cli.status_log import StatusLog
from forceagg.contract.errors import InputError
from forceagg.contract.settings import Duration, Settings
from forceagg.contract.tls import client_context, load_identity
from forceagg.kafka.settings import ConnectionSettings, TopicSettings
from forceagg.monitoring.logs import LogSettings, configure_logs
from forceagg.picture.cot_link import Link, Receiver
from forceagg.picture.liveness import Liveness


class CotSettings(Settings):
    """Cursor-on-Target"""

    cot_url: str
    """tcp://HOST:PORT, tls://HOST:PORT or udp://HOST:PORT. Required."""
    cot_stale_after: Duration = Field(default="2m", ge=1, le=86_400, validate_default=True)
    """How long a receiver keeps a unit that it hears no more of. Each is sent thrice as often."""
    cot_max_age: Duration = Field(default="1h", le=10 * 365 * 86_400, validate_default=True)
    """A unit goes stale this long after it was last seen."""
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
    from forceagg.kafka.tools.liveness import follow_service
    from forceagg.kafka.tools.watch import follow_results

    configure_logs(logs)
    link = Link(options.receiver(), names.app_id, options.cot_stale_after, options.cot_max_age)
    connection, status = Connection(brokers), StatusLog()

    def note_problem(problem: str | None) -> None:
        status.note_problem(problem)
        link.current = not (problem or status.liveness.is_behind)

    def note_liveness(liveness: Liveness) -> None:
        status.note_liveness(liveness)
        link.current = not (status.problem or liveness.is_behind)

    async def relay() -> None:
        topic = names.topics.classifications
        await run_together(
            link.run(),
            follow_results(connection, topic, link.apply, note_problem, on_recreated=link.clear),
            follow_service(connection, names.app_id, note_liveness),
        )

    run_until_signal(relay())
