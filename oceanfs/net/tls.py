"""TLS 1.3 over a non-blocking socket, with the device's own key in a self-signed certificate.

`trio.SSLStream` yields to the scheduler for each 16 KiB record, and an `ssl.SSLSocket` makes a system call for each.
This moves a whole frame at a time, and yields only when it would block.
"""

import datetime
import functools
import math
import socket
import ssl
from contextlib import suppress

import trio
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.net.address import Address
from oceanfs.net.rate_limit import RateLimit
from oceanfs.net.sockets import Disconnected, LinkHealth, health_of
from oceanfs.syscalls import memfd_create

_FIRST_READ_BYTES, _MAX_READ_BYTES = 16 << 10, 512 << 10
_MAX_UNSENT_BYTES = 128 << 10
_TCP_NOTSENT_LOWAT = 25  # which the `socket` of conda's Python lacks
_MIN_WINDOW_BYTES, _MAX_WINDOW_BYTES = 128 << 10, 1 << 30
_CLOSED, _NOT_OCEANFS = "the connection was closed", "what answers there is not OceanFS"


class TlsContexts:
    """A device's TLS settings, as a server and as a client."""

    def __init__(self, identity: Identity) -> None:
        self.server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.server.num_tickets = 0
        with open(memfd_create("oceanfs-tls"), "wb") as memory:  # `ssl` reads keys only from files
            memory.write(_key_and_certificate(identity))
            memory.flush()
            self.server.load_cert_chain(f"/proc/self/fd/{memory.fileno()}")
        _restrict(self.server)
        self.client = client_context()


@functools.cache
def client_context() -> ssl.SSLContext:
    """No authority vouches for a server. TLS proves that it holds its certificate's key, which the caller checks."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    _restrict(context)
    return context


def _restrict(context: ssl.SSLContext) -> None:
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.options &= ~(ssl.OP_ALL | ssl.OP_ENABLE_MIDDLEBOX_COMPAT)  # padding and dummy records, for old web servers


class TlsStream:
    """A TLS socket. One task may send while another receives. After either is cancelled, it can only be closed."""

    def __init__(self, plain: socket.socket, context: ssl.SSLContext, *, server: bool) -> None:
        self.plain = plain
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=server)
        self._read_bytes = _FIRST_READ_BYTES
        self.last_heard_s = self.last_sent_s = trio.current_time()
        self.upload, self.download = RateLimit(), RateLimit()
        self.held_back_s = 0.0
        """How long in all the download limit has kept this stream from reading."""
        self._window_is_for = 0
        self.is_trusted = False
        """An untrusted stream is read in small pieces, yielding after each: records can be made to carry nothing."""
        try:
            plain.setblocking(False)
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Without this, on a slow link megabytes of bulk data would wait in the kernel, ahead of anything urgent.
            plain.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _MAX_UNSENT_BYTES)
            host, self._remote_port = plain.getpeername()[:2]
            self.remote_host: str = host.removeprefix("::ffff:")
        except OSError as error:
            plain.close()
            raise Disconnected(_CLOSED) from error

    async def handshake(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush()
                await self._refill()
            except ssl.SSLError as error:
                raise Disconnected(_NOT_OCEANFS) from error
            else:
                return await self._flush()

    def server_id(self) -> DeviceId:
        try:
            key = x509.load_der_x509_certificate(self._tls.getpeercert(binary_form=True) or b"").public_key()
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            key = None
        if not isinstance(key, Ed25519PublicKey):
            raise Disconnected(_NOT_OCEANFS)
        return DeviceId(key.public_bytes_raw())

    async def send(self, data: bytes) -> None:
        view = memoryview(data)
        try:
            while view:
                view = view[self._tls.write(view) :]
        except ssl.SSLError as error:
            raise Disconnected(_CLOSED) from error
        await self._flush()

    async def receive(self, size_bytes: int) -> bytearray:
        buffer = bytearray(size_bytes)
        view = memoryview(buffer)
        while view:
            if not (self._incoming.pending or self._tls.pending()):
                await self._refill()
            try:
                count: int = self._tls.read(len(view), view)  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                continue
            except ssl.SSLError as error:
                raise Disconnected(_CLOSED) from error
            if not count:
                raise Disconnected(_CLOSED)
            view = view[count:]
        return buffer

    def remote_address(self) -> Address:
        return Address(self.remote_host, self._remote_port)

    def share_port(self) -> Address | None:
        """Lets another socket bind to this outgoing connection's local address, and returns that."""
        try:
            self.plain.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            return Address(*self.plain.getsockname()[:2])
        except OSError:  # It has just been closed.
            return None

    def health(self) -> LinkHealth:
        return health_of(self.plain)

    def close(self) -> None:
        self.plain.close()

    async def _flush(self) -> None:
        view = memoryview(self._outgoing.read())
        while view:
            is_paced = self.upload.bytes_per_s
            try:
                count = self.plain.send(view[: self.upload.piece_bytes] if is_paced else view, socket.MSG_NOSIGNAL)
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self.plain)
                continue
            except OSError as error:
                raise Disconnected(_CLOSED) from error
            view, self.last_sent_s = view[count:], trio.current_time()
            if is_paced:
                await self.upload.pay(count)

    async def _refill(self) -> None:
        if not self.is_trusted:
            await trio.lowlevel.checkpoint()
        while True:
            if (rate := self.download.bytes_per_s) != self._window_is_for:
                self._fit_window(rate)
            try:
                data = self.plain.recv(min(self._read_bytes, self.download.piece_bytes) if rate else self._read_bytes)
                break
            except BlockingIOError:
                await trio.lowlevel.wait_readable(self.plain)
            except OSError as error:
                raise Disconnected(_CLOSED) from error
        if not data:
            raise Disconnected(_CLOSED)
        if self.is_trusted and len(data) == self._read_bytes:
            self._read_bytes = min(2 * self._read_bytes, _MAX_READ_BYTES)
        self._incoming.write(data)
        self.last_heard_s = trio.current_time()
        if rate:
            await self.download.pay(len(data))
            self.held_back_s += trio.current_time() - self.last_heard_s

    def _fit_window(self, bytes_per_s: int) -> None:
        """Fits TCP's window to the limit, or the kernel would take in megabytes, and votes would wait behind them."""
        self._window_is_for = bytes_per_s
        window_bytes = min(max(bytes_per_s // 2, _MIN_WINDOW_BYTES) if bytes_per_s else math.inf, _MAX_WINDOW_BYTES)
        with suppress(OSError):  # the next read says what is wrong
            self.plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, int(window_bytes))


def _key_and_certificate(identity: Identity) -> bytes:
    key, name = identity.signing_key, x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "oceanfs")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), serial_number=1)
        .not_valid_before(datetime.datetime(1970, 1, 2))
        .not_valid_after(datetime.datetime(9999, 12, 31))
        .sign(key, algorithm=None)
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + certificate.public_bytes(pem)
