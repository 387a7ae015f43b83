"""TLS 1.3 over a non-blocking socket, with the device's own key in a self-signed certificate.

`trio.SSLStream` copies through memory buffers and yields to the scheduler for each 16 KiB record. This lets OpenSSL
use the socket itself, and yields only when it would block.
"""

import datetime
import os
import socket
import ssl

import trio
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.net.sockets import Disconnected


class Contexts:
    def __init__(self, identity: Identity) -> None:
        self.server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.server.num_tickets = 0
        with open(os.memfd_create("oceanfs-tls"), "wb") as memory:  # `ssl` reads keys only from files
            memory.write(_key_and_certificate(identity))
            memory.flush()
            self.server.load_cert_chain(f"/proc/self/fd/{memory.fileno()}")
        # No authority vouches for a device. TLS proves that the server holds its certificate's key, and the
        # caller looks that key up in the roster.
        self.client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.client.check_hostname = False
        self.client.verify_mode = ssl.CERT_NONE
        self.server.minimum_version = self.client.minimum_version = ssl.TLSVersion.TLSv1_3


class TlsStream:
    """One task may send while another receives. After a cancelled send or receive it can only be closed."""

    def __init__(self, plain: socket.socket, context: ssl.SSLContext, *, server: bool) -> None:
        with plain:
            try:
                plain.setblocking(False)
                plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.remote_host: str = plain.getpeername()[0].removeprefix("::ffff:")
                self._socket = context.wrap_socket(plain, server_side=server, do_handshake_on_connect=False)
            except OSError as error:
                raise Disconnected("the connection was closed") from error
        self.last_heard_s = trio.current_time()

    async def handshake(self) -> None:
        while True:
            try:
                return self._socket.do_handshake()
            except OSError as error:
                await self._wait(error)

    def server_id(self) -> DeviceId:
        try:
            key = x509.load_der_x509_certificate(self._socket.getpeercert(binary_form=True) or b"").public_key()
        except ValueError:
            key = None
        if not isinstance(key, Ed25519PublicKey):
            raise Disconnected("what answers there is not OceanFS")
        return DeviceId(key.public_bytes_raw())

    async def send(self, data: bytes) -> None:
        view = memoryview(data)
        while view:
            try:
                view = view[self._socket.send(view) :]
            except OSError as error:
                await self._wait(error)

    async def receive(self, size_bytes: int) -> bytearray:
        buffer = bytearray(size_bytes)
        view = memoryview(buffer)
        while view:
            try:
                count = self._socket.recv_into(view, len(view))
            except OSError as error:
                await self._wait(error)
                self.last_heard_s = trio.current_time()
                continue
            if not count:
                raise Disconnected("the connection was closed")
            view = view[count:]
        self.last_heard_s = trio.current_time()
        return buffer

    def close(self) -> None:
        self._socket.close()

    async def _wait(self, error: OSError) -> None:
        if isinstance(error, ssl.SSLWantReadError):
            await trio.lowlevel.wait_readable(self._socket)
        elif isinstance(error, ssl.SSLWantWriteError):
            await trio.lowlevel.wait_writable(self._socket)
        elif isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError):
            raise Disconnected("what answers there is not OceanFS") from error
        else:
            raise Disconnected("the connection was closed") from error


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
