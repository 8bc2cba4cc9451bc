"""Turn the settings for TLS and SASL into client options, or say what is wrong with them."""

import ssl
from pathlib import Path
from typing import Any

from forceagg.contract.errors import InputError
from forceagg.contract.settings import flag_of, variable_of
from forceagg.contract.text import decode
from forceagg.kafka.settings import ConnectionSettings


def security_options(settings: ConnectionSettings) -> dict[str, Any]:
    protocol = settings.security_protocol.value
    for layer in ("SSL", "SASL"):
        # Else a forgotten protocol would send in the clear what was meant to be protected.
        unused = [name for name in settings.model_fields_set if name.startswith(layer.lower())]
        if unused and layer not in protocol:
            cause = f"is {protocol}, which does not use {_flag(min(unused))}"
            raise InputError("--security-protocol", cause)
    options: dict[str, Any] = {"security_protocol": protocol}
    if "SSL" in protocol:
        options["ssl_context"] = _tls_context(settings)
    if "SASL" in protocol:
        password = _secret(settings, "sasl_password")
        if not settings.sasl_username:
            raise InputError("--sasl-username", f"is required with {protocol}")
        if not password:
            cause = f"is required with {protocol}, unless FORCEAGG_SASL_PASSWORD is set"
            raise InputError("--sasl-password-file", cause)
        options["sasl_mechanism"] = settings.sasl_mechanism.value
        options["sasl_plain_username"] = settings.sasl_username
        options["sasl_plain_password"] = password
    return options


def _tls_context(settings: ConnectionSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ssl_cafile)
    except OSError as error:
        raise InputError("--ssl-cafile", f"cannot be used: {error.strerror}") from None
    if settings.ssl_certfile is not None:
        password = _secret(settings, "ssl_key_password") or ""
        try:
            context.load_cert_chain(settings.ssl_certfile, settings.ssl_keyfile, lambda: password)
        except OSError as error:
            cause = f"cannot be used with this key and password: {error.strerror}"
            raise InputError("--ssl-certfile", cause) from None
    elif settings.ssl_keyfile is not None:
        raise InputError("--ssl-certfile", "is required with --ssl-keyfile")
    return context


def _secret(settings: ConnectionSettings, name: str) -> str | None:
    path: Path | None = getattr(settings, f"{name}_file")
    if path is None:
        secret = getattr(settings, name)
        return secret.get_secret_value() if secret else None
    flag = _flag(f"{name}_file")
    try:
        return decode(path.read_bytes(), flag).rstrip("\r\n")
    except OSError as error:
        raise InputError(flag, f"cannot be read: {error.strerror}") from None
    except InputError:
        raise InputError(flag, "must hold text in UTF-8") from None


def _flag(name: str) -> str:
    return variable_of(name) if name.endswith("password") else flag_of(name)
