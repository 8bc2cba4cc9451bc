"""TLS contexts from the files that flags name, or what is wrong with those."""

import ssl
from pathlib import Path
from secrets import token_hex
from tempfile import TemporaryDirectory

from forceagg.contract import pkcs12
from forceagg.contract.errors import InputError


def client_context(
    prefix: str, cafile: Path | None, lenient: bool, password: str = ""
) -> ssl.SSLContext:
    """`prefix` is that of the flags, such as `--ssl`."""
    try:
        if cafile is not None and cafile.suffix.lower() in pkcs12.SUFFIXES:
            authorities = pkcs12.as_pem(cafile, f"{prefix}-cafile", password).decode()
            context = ssl.create_default_context(cadata=authorities)
        else:
            context = ssl.create_default_context(cafile=cafile)
    except OSError as error:
        raise InputError(f"{prefix}-cafile", f"cannot be used: {error.strerror}") from None
    if lenient:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def load_identity(
    context: ssl.SSLContext,
    prefix: str,
    certfile: Path | None,
    keyfile: Path | None,
    password: str = "",
) -> None:
    if certfile is not None and certfile.suffix.lower() in pkcs12.SUFFIXES:
        # `ssl` takes a key only from a file, so that file is encrypted with a password used once.
        once = token_hex()
        with TemporaryDirectory() as folder:
            pem = Path(folder, "identity.pem")
            pem.write_bytes(pkcs12.as_pem(certfile, f"{prefix}-certfile", password, once.encode()))
            load_identity(context, prefix, pem, None, once)
    elif certfile is not None:
        try:
            context.load_cert_chain(certfile, keyfile, lambda: password)
        except OSError as error:
            cause = f"cannot be used with this key and password: {error.strerror}"
            raise InputError(f"{prefix}-certfile", cause) from None
    elif keyfile is not None:
        raise InputError(f"{prefix}-certfile", f"is required with {prefix}-keyfile")
