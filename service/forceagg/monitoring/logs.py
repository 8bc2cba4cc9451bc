"""Logs on standard error: one line an event, as text or as JSON."""

import logging
from datetime import UTC, datetime
from enum import StrEnum

import orjson

from forceagg.contract.settings import Settings
from forceagg.contract.text import printable


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogSettings(Settings):
    """Logs"""

    log_format: LogFormat = LogFormat.TEXT
    """Lines for people, or one JSON object a line."""
    log_level: LogLevel = LogLevel.INFO
    """The least that is logged."""


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, prefix: str) -> None:
        super().__init__()
        self._as_json = as_json
        self._prefix = prefix

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time, message = time.replace("+00:00", "Z"), printable(self._prefix + record.getMessage())
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            fields = {"time": time, "level": record.levelname.lower(), "message": message}
            return orjson.dumps(fields | ({"traceback": trace} if trace else {})).decode()
        lines = [f"{time} {record.levelname:<7} {message}", *(trace or "").splitlines()]
        return "\n    ".join(map(printable, lines))


def configure_logs(settings: LogSettings, prefix: str = "") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings.log_format is LogFormat.JSON, prefix))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("forceagg").setLevel(settings.log_level.upper())
