"""forceagg cot"""

import logging
from contextlib import AsyncExitStack
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import Field, SecretStr

from forceagg.cli.printing.status_log import StatusLog
from forceagg.contract.errors import InputError
from forceagg.contract.settings import Duration, Settings
from forceagg.contract.text import read_secret
from forceagg.contract.tls import client_context, load_identity
from forceagg.kafka.settings import ConnectionSettings, TopicSettings
from forceagg.monitoring.health import Health
from forceagg.monitoring.logs import LogSettings, configure_logs
from forceagg.picture.cot_link import Link
from forceagg.picture.cot_transport import Receiver
from forceagg.picture.liveness import Liveness
from forceagg.processes.signals import run_together, run_until_signal

log = logging.getLogger(__name__)


class CotSettings(Settings):
    """Cursor-on-Target"""

    cot_url: str
    """tcp://HOST:PORT, tls://HOST:PORT or udp://HOST:PORT. Required."""
    cot_stale_after: Duration = Field(default="2m", ge=1, le=86_400, validate_default=True)
    """How long a receiver keeps a unit that it hears no more of. Each is sent thrice as often."""
    cot_max_age: Duration = Field(default="1h", le=10 * 365 * 86_400, validate_default=True)
    """A unit goes stale this long after it was last seen."""
    cot_cafile: Path | None = None
    """For tls: the authorities to trust, in PEM or PKCS #12. Default: the system's."""
    cot_certfile: Path | None = None
    """For tls: this client's certificate in PEM, or a PKCS #12 file with its key."""
    cot_keyfile: Path | None = None
    """Its private key, unless the certificate's file holds it."""
    cot_key_password_file: Path | None = None
    """Holds the password of the key, and of PKCS #12 files. Or set FORCEAGG_COT_KEY_PASSWORD."""
    cot_key_password: SecretStr | None = None
    cot_server_name: str | None = None
    """For tls: the name that the receiver's certificate must have. Default: the URL's host."""
    cot_connection_per_event: bool = False
    """For tcp: close the connection after each event, as ATAK's own input needs."""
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
        if self.cot_connection_per_event and url.scheme != "tcp":
            raise InputError("--cot-url", "must be tcp://HOST:PORT for --cot-connection-per-event")
        if url.scheme == "tls":
            password = self._password()
            context = client_context("--cot", self.cot_cafile, self.cot_lenient_x509, password)
            load_identity(context, "--cot", self.cot_certfile, self.cot_keyfile, password)
            return Receiver(host, port, False, context, self.cot_server_name)
        if self.cot_cafile or self.cot_certfile or self.cot_keyfile or self.cot_server_name:
            raise InputError("--cot-url", "must be tls://HOST:PORT, or the certificates go unused")
        return Receiver(host, port, url.scheme == "udp", None, None, self.cot_connection_per_event)

    def _password(self) -> str:
        if self.cot_key_password_file is not None:
            return read_secret(self.cot_key_password_file, "--cot-key-password-file")
        return self.cot_key_password.get_secret_value() if self.cot_key_password else ""


class MetricsSettings(Settings):
    """HTTP"""

    http_host: str = Field(default="127.0.0.1", min_length=1)
    """The address to listen on."""
    cot_metrics_port: int | None = Field(default=None, ge=0, le=65535)
    """For /metrics, /healthz and /readyz; 0 takes any free port. Default: none is opened."""


def cot(
    options: CotSettings,
    brokers: ConnectionSettings,
    names: TopicSettings,
    http: MetricsSettings,
    logs: LogSettings,
) -> None:
    """Send the classified force to a TAK server or client, as Cursor-on-Target."""
    from forceagg.kafka.client.connection import Connection
    from forceagg.kafka.tools.liveness import follow_service
    from forceagg.kafka.tools.watch import follow_results
    from forceagg.monitoring.metrics import PictureMetrics
    from forceagg.web.operations import operations_application
    from forceagg.web.server import serving

    configure_logs(logs)
    metrics, health = PictureMetrics(), Health()
    lives = options.cot_stale_after, options.cot_max_age
    link = Link(options.receiver(), names.app_id, *lives, metrics.skipped.note)
    connection, status = Connection(brokers), StatusLog()

    def note_problem(problem: str | None) -> None:
        status.note_problem(problem)
        link.current = not (problem or status.liveness.is_behind)
        if problem:
            health.hold("broker", problem)
        else:
            health.clear("broker")

    def note_liveness(liveness: Liveness) -> None:
        status.note_liveness(liveness)
        link.current = not (status.problem or liveness.is_behind)

    async def relay() -> None:
        topic, on_unit = names.topics.classifications, metrics.skipped.guarding(link.apply)
        async with AsyncExitStack() as stack:
            if http.cot_metrics_port is not None:
                application = operations_application(health, metrics.registry)
                server = serving(application, http.http_host, http.cot_metrics_port)
                log.info("serving %s", await stack.enter_async_context(server))
            await run_together(
                link.run(),
                follow_results(connection, topic, on_unit, note_problem, on_recreated=link.clear),
                follow_service(connection, names.app_id, note_liveness),
            )

    run_until_signal(relay())
