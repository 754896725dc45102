"""The keys that guard a session: passwords, TTL security, graceful restart and TLS.

No error here quotes a secret, not even one that was written in the wrong place.
"""

import ctypes
import os
import ssl
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NoReturn, Self

from pydantic import BeforeValidator, Field, SecretStr, ValidationInfo, model_validator

from supercharger.config.values import Section, beside_config
from supercharger.errors import InputError
from supercharger.textfile import NotTextError, read_text

MAX_PASSWORD_BYTES = 80
"""Linux takes no longer key for TCP MD5."""

_MFD_CLOEXEC = 1


def _password(value: object) -> SecretStr:
    if not isinstance(value, str):
        raise ValueError("must be text in quotes")
    if not value.isprintable():
        raise ValueError("a password must be one line of printable characters")
    if not 0 < len(value.encode()) <= MAX_PASSWORD_BYTES:
        raise ValueError(f"a password must have 1 to {MAX_PASSWORD_BYTES} bytes")
    return SecretStr(value)


def file_name(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value.isprintable() or "-----" in value or not value:
        raise ValueError("must be the name of a file, in quotes")
    return beside_config(value, info).absolute()


def _read(path: Path, complaint: str) -> str:
    try:
        return read_text(path)
    except NotTextError:
        raise ValueError(f"{path} {complaint}") from None
    except InputError as error:
        raise ValueError(str(error).rstrip(".")) from None


def _password_in_file(value: object, info: ValidationInfo) -> SecretStr:
    path = file_name(value, info)
    try:
        path.stat()
    except OSError as error:
        # What is not a file's name may well be the password itself.
        raise ValueError(f"cannot open this file: {error.strerror}") from None
    return _password(_read(path, "is not UTF-8 text").strip())


def _file_in_memory() -> int:
    """Its descriptor, or -1. Some builds of Python lack `os.memfd_create`, so libc is asked."""
    if sys.platform != "linux" or not hasattr(libc := ctypes.CDLL(None), "memfd_create"):
        return -1
    return int(libc.memfd_create(b"pem", _MFD_CLOEXEC))


@contextmanager
def _as_utf8(path: Path) -> Iterator[Path]:
    """OpenSSL reads only files, and those not as Windows saves them. A key must stay off disk."""
    if (descriptor := _file_in_memory()) < 0:
        yield path
        return
    with os.fdopen(descriptor, "wb", buffering=0) as copy:
        copy.write(_read(path, "is not text").encode())
        yield Path(f"/proc/self/fd/{copy.fileno()}")


def _pem_file(value: object, info: ValidationInfo) -> Path:
    path = file_name(value, info)
    kind = "PRIVATE KEY" if info.field_name == "key" else "CERTIFICATE"
    complaint = f"holds no {kind.lower()} in PEM format"
    if f"{kind}-----" not in _read(path, complaint):
        raise ValueError(f"{path} {complaint}")
    if kind == "CERTIFICATE":
        try:
            with _as_utf8(path) as copy:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(copy)
        except OSError:
            raise ValueError(f"{path} holds a certificate that is damaged") from None
    return path


_PemFile = Annotated[Path, BeforeValidator(_pem_file)]


class Access(Section):
    """Keys of every BGP neighbour."""

    password: Annotated[SecretStr, BeforeValidator(_password)] | None = None
    password_file: Annotated[SecretStr, BeforeValidator(_password_in_file)] | None = None
    """What the file held when the config was read, so that a reload sees a new password."""
    ttl_security: bool = False
    graceful_restart_s: Annotated[int, Field(ge=0, le=4095)] = 120

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        return self

    def reveal_password(self) -> str | None:
        secret = self.password or self.password_file
        return secret.get_secret_value() if secret else None


class Tls(Section):
    """The files are checked here, and read again for each connection, so they can be renewed."""

    ca: _PemFile
    certificate: _PemFile | None = None
    key: _PemFile | None = None
    server_name: Annotated[str, Field(pattern=r"^[\w.:-]+$")] | None = None

    @model_validator(mode="after")
    def _key_fits(self) -> Self:
        if bool(self.certificate) != bool(self.key):
            raise ValueError("give both certificate and key, or neither")

        def refuse_passphrase() -> NoReturn:
            raise ValueError(
                f"{self.key} is locked with a passphrase, which nobody is here to type"
            )

        if self.certificate and self.key:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            try:
                with _as_utf8(self.certificate) as certificate, _as_utf8(self.key) as key:
                    context.load_cert_chain(certificate, key, refuse_passphrase)
            except OSError as error:
                cause = (getattr(error, "reason", None) or "damaged").replace("_", " ").lower()
                raise ValueError(
                    f"{self.key} cannot be used as the key of {self.certificate}: {cause}"
                ) from None
        return self
