"""An S3 service in memory, on loopback, that can behave as the stores do that a test cannot run. And a web proxy."""

import select
import socket
import ssl
import sys
import threading
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from hashlib import md5
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address
from itertools import count
from urllib.parse import parse_qsl, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.archive.seaweed import KEYS

_numbers = count()


@dataclass
class Version:
    """One with no data is a delete marker."""

    data: bytes | None
    id: str = field(default_factory=lambda: f"v+{next(_numbers)}/")
    is_cold: bool = False


class _Server(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError | ssl.SSLError):
            super().handle_error(request, client_address)


class StandIn(_Server):
    """It has no bulk delete. `refuse(method, key, query)` may give a status, a code and more XML to answer with."""

    def __init__(self, certificate=None):
        self.lock, self.objects, self.requests, self.connections = threading.Lock(), {}, [], 0
        self.refuse = lambda method, key, query: None
        self.room_bytes, self.when_full = 1 << 40, (507, "XMinioStorageFull")
        self.keeps_versions, self.shows_class, self.clock_ahead_s, self._tls = False, True, 0, None
        self.rules, self.reads_refused_bodies = "", True
        if certificate is not None:
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self._tls.load_cert_chain(certificate)
        super().__init__(_Requests)
        scheme = "https" if certificate else "http"
        self.environment = {**KEYS, "AWS_ENDPOINT_URL": f"{scheme}://127.0.0.1:{self.server_port}"}

    def finish_request(self, request, client_address):
        self.connections += 1
        with self._tls.wrap_socket(request, server_side=True) if self._tls else request as connection:
            super().finish_request(connection, client_address)

    def visible(self):
        with self.lock:
            return self._visible()

    def stored_bytes(self):
        with self.lock:
            return self._stored_bytes()

    def set_cold(self, is_cold, which=lambda key, version: ".head." not in key):
        for key, version in self.visible().items():
            version.is_cold = is_cold and which(key, version)

    def answer(self, method, key, query, span, body):
        """Returns a status, headers and a body."""
        self.requests.append((method, key, query))
        if refusal := self.refuse(method, key, query):
            return _error(*refusal)
        if method == "PUT":
            if self._stored_bytes() + len(body) > self.room_bytes:
                return _error(*self.when_full)
            self.objects[key] = [Version(body), *(self.objects.get(key, []) if self.keeps_versions else [])]
            return 200, {"ETag": _e_tag(body)}, b""
        if method == "DELETE":
            return self._delete(key, query.get("versionId"))
        if method != "GET":
            return _error(501, "NotImplemented")
        return self._get(key, span) if key else (200, {}, self._describe(query).encode())

    def _visible(self):
        return {key: each[0] for key, each in sorted(self.objects.items()) if each and each[0].data is not None}

    def _stored_bytes(self):
        return sum(len(each.data or b"") for versions in self.objects.values() for each in versions)

    def _delete(self, key, version_id):
        versions = self.objects.get(key, [])
        if self.keeps_versions and version_id is None:
            self.objects[key] = [Version(None), *versions]
            return 204, {"x-amz-delete-marker": "true"}, b""
        self.objects[key] = [each for each in versions if version_id not in (None, each.id)]
        return 204, {}, b""

    def _get(self, key, span):
        if (found := self._visible().get(key)) is None:
            return _error(404, "NoSuchKey")
        if found.is_cold:
            return _error(403, "InvalidObjectState")
        first, last = map(int, span.removeprefix("bytes=").split("-"))
        return 206, {}, found.data[first : last + 1]

    def _describe(self, query):
        if "versioning" in query:
            return _xml("VersioningConfiguration", _xml("Status", "Enabled") * self.keeps_versions)
        if "lifecycle" in query:
            return _xml("LifecycleConfiguration", self.rules)
        if "versions" not in query:
            listed = [self._entry(*each) for each in self._visible().items() if each[0].startswith(query["prefix"])]
            return _xml("ListBucketResult", *listed)
        after, most = query.get("key-marker", ""), int(query["max-keys"])
        entries = [
            _xml("DeleteMarker" if each.data is None else "Version", Key=key, VersionId=each.id, IsLatest=not place)
            for key, versions in sorted(self.objects.items())
            for place, each in enumerate(versions)
            if key.startswith(query["prefix"]) and key > after
        ]
        return _xml("ListVersionsResult", *entries[:most], IsTruncated=len(entries) > most)

    def _entry(self, key, version):
        kind = "GLACIER" if version.is_cold and self.shows_class else "STANDARD"
        return _xml("Contents", Key=key, Size=len(version.data), ETag=_e_tag(version.data), StorageClass=kind)


def _xml(tag, *inner, **fields):
    texts = (_xml(name, str(each).lower() if isinstance(each, bool) else str(each)) for name, each in fields.items())
    return f"<{tag}>{''.join((*texts, *inner))}</{tag}>"


def _error(status, code, more=""):
    return status, {}, _xml("Error", more, Code=code).encode()


def _e_tag(data):
    return f'"{md5(data[:4096]).hexdigest()}"'


class _Quiet(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *arguments):
        pass


class _Requests(_Quiet):
    def serve(self):
        url, size_bytes = urlsplit(self.path), int(self.headers.get("Content-Length", 0))
        key, query = url.path[1:].partition("/")[2], dict(parse_qsl(url.query, keep_blank_values=True))
        self.close_connection = size_bytes > self.server.room_bytes and not self.server.reads_refused_bodies
        if len(body := bytes(size_bytes) if self.close_connection else self.rfile.read(size_bytes)) < size_bytes:
            return
        with self.server.lock:
            status, headers, answer = self.server.answer(self.command, key, query, self.headers["Range"], body)
        if "Authorization" not in self.headers:
            status, headers, answer = _error(403, "AccessDenied")
        self.send_response_only(status)
        date = formatdate(time.time() + self.server.clock_ahead_s, usegmt=True)
        for name, value in {**headers, "Date": date, "Content-Length": str(len(answer))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_PUT = do_POST = do_DELETE = serve


class WebProxy(_Server):
    """Tunnels to one port of loopback, whatever it is asked for, if the caller's `Proxy-Authorization` is `login`."""

    def __init__(self, port, login):
        self.upstream_port, self.login, self.tunnels = port, login, 0
        super().__init__(_Tunnels)


class _Tunnels(_Quiet):
    def do_CONNECT(self):
        self.close_connection, is_known = True, self.headers["Proxy-Authorization"] == self.server.login
        self.send_response_only(200 if is_known else 407)
        self.end_headers()
        if is_known:
            self.server.tunnels += 1
            with socket.create_connection(("127.0.0.1", self.server.upstream_port)) as upstream:
                other = {upstream: self.connection, self.connection: upstream}
                while data := (ready := select.select(other, [], [])[0][0]).recv(1 << 16):
                    other[ready].sendall(data)


def private_certificate(path):
    """Writes a key, and a certificate for 127.0.0.1 that is its own authority, to one file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=stand-in")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(secret + builder.sign(key, hashes.SHA256()).public_bytes(pem))
    return path
