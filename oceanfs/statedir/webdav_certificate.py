"""The WebDAV server's certificate: the user's, or one that the device signs itself."""

import ipaddress
import re
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory, write_private

LIFETIME = timedelta(days=820)
"""Apple's systems refuse a certificate that lasts over 825 days."""
RENEWAL = timedelta(days=30)


@dataclass(frozen=True, slots=True)
class ServerCertificate:
    """A certificate and its key, which are known to load."""

    file: str
    key: str
    fingerprint: str
    host: str | None
    """The first host name that it is for."""


def users_certificate(file: str, key: str) -> ServerCertificate:
    for each in (file, key):
        if not Path(each).is_file():
            raise OceanError(f"{each!r} is not a file; check --cert and --key.")
        Path(each).read_bytes()  # Unlike `ssl`, this says which file cannot be read.
    try:
        return _loaded(Path(file), Path(key))[1]
    except (ssl.SSLError, ValueError):
        raise OceanError(
            f"{file!r} and {key!r} are not a certificate and its key; give them in PEM form, with no passphrase."
        ) from None


def own_certificate(state: StateDirectory, hosts: Sequence[str], *, must_fit: bool = True) -> ServerCertificate:
    """Keeps the last one, which clients trust, unless it will soon expire, or `must_fit` a first host that it lacks."""
    file, key, earlier = state.webdav_certificate, state.webdav_key, list[x509.GeneralName]()
    with suppress(OSError, ValueError):
        parsed, kept = _loaded(file, key)
        earlier = _names_in(parsed)
        will_do = not must_fit or _name_of(hosts[0]) in earlier
        if will_do and datetime.now(UTC) < parsed.not_valid_after_utc - RENEWAL:
            return kept
    machine = socket.gethostname().lower()
    own = [machine, f"{machine.partition('.')[0]}.local"] if re.fullmatch(r"[a-z0-9.-]+", machine) else []
    # Earlier addresses stay, so that a laptop which moves between two networks comes to keep one certificate.
    names = list(dict.fromkeys([*map(_name_of, [*hosts, *own, "localhost", "127.0.0.1"]), *earlier]))[:32]
    private, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "OceanFS WebDAV")])
    builder = x509.CertificateBuilder(
        subject, subject, private.public_key(), x509.random_serial_number(), now - timedelta(days=1), now + LIFETIME
    )
    builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    builder = builder.add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
    builder = builder.add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    write_private(key, private.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    write_private(file, builder.sign(private, hashes.SHA256()).public_bytes(pem))
    return _loaded(file, key)[1]


def _loaded(file: Path, key: Path) -> tuple[x509.Certificate, ServerCertificate]:
    ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(file, key, password="")
    parsed = x509.load_pem_x509_certificate(file.read_bytes())
    hosts = (each.value for each in _names_in(parsed) if isinstance(each, x509.DNSName))
    host = next((each for each in hosts if re.fullmatch(r"[A-Za-z0-9.-]{1,253}", each)), None)
    return parsed, ServerCertificate(str(file), str(key), parsed.fingerprint(hashes.SHA256()).hex(":").upper(), host)


def _names_in(certificate: x509.Certificate) -> list[x509.GeneralName]:
    with suppress(x509.ExtensionNotFound):
        return list(certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
    return []


def _name_of(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host.partition("%")[0]))
    return x509.DNSName(host)
