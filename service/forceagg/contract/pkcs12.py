"""PKCS #12 files as PEM, which is all that `ssl` reads. Needs the `tak` extra."""

from pathlib import Path

from forceagg.contract.errors import InputError

SUFFIXES = (".p12", ".pfx")


def as_pem(path: Path, flag: str, password: str, key_password: bytes | None = None) -> bytes:
    """Its certificates. With `key_password` also its key, which that encrypts."""
    try:
        from cryptography.hazmat.primitives import serialization
        from cryptography.hazmat.primitives.serialization import pkcs12
    except ImportError:
        cause = "is PKCS #12, which needs an extra; in a clone: pip install '.[tak]'"
        raise InputError(flag, cause) from None
    try:
        key, own, others = pkcs12.load_key_and_certificates(path.read_bytes(), password.encode())
    except OSError as error:
        raise InputError(flag, f"cannot be used: {error.strerror}") from None
    except ValueError:
        raise InputError(flag, "is not PKCS #12, or its password is missing or wrong") from None
    pem = serialization.Encoding.PEM
    parts = [certificate.public_bytes(pem) for certificate in (own, *others) if certificate]
    if not parts:
        raise InputError(flag, "holds no certificate")
    if key_password is not None:
        if key is None:
            raise InputError(flag, "holds no private key; it may be the trust store")
        encryption = serialization.BestAvailableEncryption(key_password)
        parts.append(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, encryption))
    return b"".join(parts)
