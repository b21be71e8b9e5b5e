"""The server's certificate, checked once and then given to both listeners."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path

from hotset_core.errors import InvalidArgumentError
from hotset_server.config import Settings


@dataclass(frozen=True, slots=True)
class Tls:
    """The server's certificate and key, and the authority for clients' certificates."""

    certificate: bytes
    key: bytes = field(repr=False)
    client_authority: bytes | None
    for_grpc: ssl.SSLContext
    for_http: ssl.SSLContext


def read_tls(settings: Settings) -> Tls | None:
    cert, key, authority = settings.tls_cert, settings.tls_key, settings.tls_client_ca
    if not (cert or key or authority):
        return None
    if not (cert and key):
        raise InvalidArgumentError("TLS needs both tls_cert and tls_key")
    return Tls(
        _read_pem(cert, "tls_cert", "CERTIFICATE"),
        _read_pem(key, "tls_key", "PRIVATE KEY"),
        _read_pem(authority, "tls_client_ca", "CERTIFICATE") if authority else None,
        _context(cert, key, authority, "h2", ssl.CERT_REQUIRED),
        # Probes have no certificate. The HTTP listener insists on one for every other route.
        _context(cert, key, authority, "http/1.1", ssl.CERT_OPTIONAL),
    )


def _context(
    cert: str, key: str, authority: str | None, protocol: str, verify: ssl.VerifyMode
) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols([protocol])
    _load_identity(context, cert, key)
    if authority:
        try:
            context.load_verify_locations(authority)
        except ssl.SSLError:
            raise InvalidArgumentError(f"tls_client_ca: {authority} is damaged") from None
        context.verify_mode = verify
    return context


def _read_pem(path: str, setting: str, label: str) -> bytes:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InvalidArgumentError(f"{setting}: cannot read {path}: {error.strerror}") from None
    if f"{label}-----".encode() not in data:
        raise InvalidArgumentError(f"{setting}: {path} holds no {label.lower()} in PEM form")
    return data


def _load_identity(context: ssl.SSLContext, cert: str, key: str) -> None:
    def no_password() -> str:
        raise InvalidArgumentError(f"tls_key: {key} is encrypted; give a key with no passphrase")

    try:
        context.load_cert_chain(cert, key, no_password)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise InvalidArgumentError(f"tls_key: {key} is not the key of {cert}") from None
        fault = (error.reason or "damaged PEM").lower().replace("_", " ")
        raise InvalidArgumentError(f"cannot use {cert} with {key}: {fault}") from None
