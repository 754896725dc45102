"""The gRPC channel to a switch, with or without TLS, and what a failed handshake means."""

import os
import re
from pathlib import Path

import grpc

from supercharger.config.security import Tls
from supercharger.textfile import read_text

# Otherwise gRPC prints a line of its own for each failed handshake, four times a second.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

# gRPC gives a cause only as text. The first pattern that is found in it wins.
_WITH_TLS = {
    "Hostname Verification|is not in peer certificate": (
        "its certificate is for another name; set tls.server_name to a name that it has"
    ),
    "certificate has expired|not yet valid": (
        "its certificate has expired or is not yet valid, by this machine's clock"
    ),
    "CERTIFICATE_VERIFY_FAILED": "its certificate is not signed by tls.ca",
    "WRONG_VERSION_NUMBER": "it does not speak TLS",
    "ALERT|Socket closed|reset by peer|Broken pipe|[Hh]andshake": (
        "it hung up; check that it speaks TLS and trusts tls.certificate"
    ),
}
_WITHOUT_TLS = {
    "failed to connect.*(Socket closed|reset by peer)": (
        "it hung up at once; if it expects TLS, add tls to its [[switch]] section"
    ),
}


def open_channel(target: str, tls: Tls | None, *more: tuple[str, object]) -> grpc.aio.Channel:
    """Raises InputError if a file has gone since the config was read."""
    # A shared subchannel would carry its back-off over to the next attempt.
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1), *more]
    if tls is None:
        return grpc.aio.insecure_channel(target, options)
    credentials = grpc.ssl_channel_credentials(*map(_pem, (tls.ca, tls.key, tls.certificate)))
    if tls.server_name:
        options.append(("grpc.ssl_target_name_override", tls.server_name))
    return grpc.aio.secure_channel(target, credentials, options)


def _pem(path: Path | None) -> bytes | None:
    return read_text(path).encode() if path else None


def explain(details: str, tls: Tls | None) -> str:
    """gRPC's words for a connection that failed, as something that an operator can act on."""
    if "failed to connect" in details:
        for pattern, cause in (_WITH_TLS if tls else _WITHOUT_TLS).items():
            if re.search(pattern, details):
                return cause
    return details
