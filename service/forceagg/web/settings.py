"""Where a process listens."""

from pydantic import Field

from forceagg.contract.settings import Settings


class HttpSettings(Settings):
    """HTTP"""

    http_host: str = Field(default="127.0.0.1", min_length=1)
    """The address to listen on. There is no login, so open it with care."""
    http_port: int = Field(default=9464, ge=0, le=65535)
    """For /metrics, /healthz and /readyz; 0 takes any free port."""
