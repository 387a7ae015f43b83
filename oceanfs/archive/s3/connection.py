"""Carries signed requests to an S3 service, by the route that was saved for it. It blocks, so it runs in threads."""

import os
import ssl
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote, urlsplit

import trio
import urllib3
from urllib3 import exceptions

from oceanfs.archive.s3.access import BucketAccess, Route
from oceanfs.archive.s3.answers import NoAnswer, S3Answer
from oceanfs.archive.s3.signing import signed_headers
from oceanfs.archive.target import TargetError

PIECE_BYTES = 256 << 10
MAX_ERROR_BYTES = 64 << 10
_TIMEOUT = urllib3.Timeout(connect=120, read=120)
"""Callers have deadlines of their own. This frees a thread that is stuck on one piece, sent or received."""
_SYSTEM_BUNDLES = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem")


class ConnectionPool:
    """A pool of connections that trio's threads share. It follows no redirect, and sends nothing twice."""

    def __init__(self, access: BucketAccess, size: int) -> None:
        self._access, route = access, access.route or Route()
        trust = _trust(route.certificates) if access.uses_tls else None
        self._pool = urllib3.PoolManager(maxsize=size, ssl_context=trust)
        if route.proxy:
            proxy = urlsplit(route.proxy)
            login, _, address = proxy.netloc.rpartition("@")
            login = unquote(os.fsencode(login).decode("latin-1"), "latin-1")  # urllib3 turns it back into those bytes
            self._pool = urllib3.ProxyManager(
                f"{proxy.scheme}://{address}",
                proxy_headers=urllib3.make_headers(proxy_basic_auth=login or None),
                proxy_ssl_context=trust,
                maxsize=size,
                ssl_context=trust,
            )

    def send(self, method: str, url: str, headers: Mapping[str, str], body: bytes, max_bytes: int) -> S3Answer:
        signed = signed_headers(self._access, method, url, headers, body, datetime.now(UTC))
        try:
            response = self._pool.urlopen(
                method,
                url,
                body=_pieces(body) if body else None,
                headers=signed | ({"content-length": str(len(body))} if method == "PUT" else {}),
                timeout=_TIMEOUT,
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
            )
            try:
                received = _body_of(response, max_bytes if response.status < 300 else MAX_ERROR_BYTES)
            finally:
                response.close()  # One that was read to its end has already given its connection back.
                response.release_conn()
        except (exceptions.HTTPError, OSError) as error:
            raise _cause_of(error) from None
        return S3Answer(response.status, {name.lower(): value for name, value in response.headers.items()}, received)


def _pieces(body: bytes) -> Iterator[bytes]:
    for start in range(0, len(body), PIECE_BYTES):
        trio.from_thread.check_cancelled()
        yield body[start : start + PIECE_BYTES]


def _body_of(response: urllib3.BaseHTTPResponse, max_bytes: int) -> bytes:
    body = bytearray()
    for piece in response.stream(PIECE_BYTES, decode_content=False):
        body += piece
        if len(body) > max_bytes:
            raise TargetError("sent more than it was asked for")
        trio.from_thread.check_cancelled()
    return bytes(body)


class _TlsSocket(ssl.SSLSocket):
    """A full store may answer and hang up in mid-upload. urllib3 reads that answer only after a `BrokenPipeError`."""

    def sendall(self, data: Any, flags: int = 0) -> None:
        try:
            super().sendall(data, flags)
        except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
            raise BrokenPipeError from None


def _trust(certificates: str) -> ssl.SSLContext:
    """Trusts the system's authorities and these. `load_default_certs` would obey this process's SSL_CERT_FILE."""
    context, paths = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.get_default_verify_paths()
    context.sslsocket_class = _TlsSocket
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(capath=paths.openssl_capath)
    for bundle in (paths.openssl_cafile, *_SYSTEM_BUNDLES):
        with suppress(OSError):
            context.load_verify_locations(bundle)
            break
    try:
        if certificates:
            context.load_verify_locations(cadata=certificates)
    except ssl.SSLError:
        raise TargetError("was given a CA certificate that is damaged") from None
    return context


def _cause_of(error: Exception) -> TargetError:
    subject = ""
    if isinstance(error, exceptions.ProxyError):
        subject, error = "is behind a proxy that ", error.original_error
    inner = next((each for each in (*error.args, error.__cause__) if isinstance(each, Exception)), error)
    if isinstance(inner, ssl.SSLCertVerificationError):
        reason = inner.verify_message.rstrip(".")
        return TargetError(f"{subject}has a certificate that is not trusted ({reason}); AWS_CA_BUNDLE can name its CA")
    if isinstance(inner, ssl.SSLError) and inner.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return TargetError(f"{subject}does not speak TLS, though its address begins with https")
    if "Tunnel connection failed: 407" in str(inner):
        return TargetError("is behind a proxy that wants another user name or password (HTTP 407)")
    if "Tunnel connection failed" in str(inner):
        return NoAnswer("is behind a proxy that does not connect to it")
    if isinstance(error, exceptions.NameResolutionError):
        return NoAnswer(f"{subject}has a host name that cannot be found")
    if isinstance(inner, OSError) and not isinstance(inner, ssl.SSLError) and inner.strerror:
        return NoAnswer(f"{subject}does not answer ({inner.strerror})")
    return NoAnswer(f"{subject}does not answer")
