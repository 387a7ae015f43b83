"""Starts and stops the WebDAV server's process, and brings it back for as long as it is turned on.

The daemon itself listens, and lends the socket. So a port that is taken is an error of `serve`, and callers only wait
while the process is replaced. The process ends when its stdin does, so it never outlives the daemon.
"""

import errno
import logging
import re
import secrets
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import trio

from oceanfs.api.protocol import to_json
from oceanfs.api.status import Caution
from oceanfs.api.webdav import USER, StartWebdav, StopWebdav, WebdavAccess, WebdavLaunch
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import Invalid, OceanError, as_sentence
from oceanfs.net.address import Address, reachable_at
from oceanfs.statedir.webdav_certificate import ServerCertificate, own_certificate, users_certificate
from oceanfs.statedir.webdav_files import WebdavSettings, keep_webdav_settings, kept_webdav_settings

log = logging.getLogger(__name__)

DEFAULT_ADDRESS = Address("127.0.0.1", 7413)
BACKLOG = 128
START_S = 60
RETRY_S = 2
RENEWAL_CHECK_S = 86_400
_PASSWORD_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"


class WebdavProcess:
    """The server of one device."""

    def __init__(self, context: Context) -> None:
        self._state = context.state
        self._changing = trio.Lock()
        self._settings: WebdavSettings | None = None
        """What is being served, while there is a listener."""
        self._listener: socket.socket | None = None
        self._certificate: ServerCertificate | None = None
        self._process: trio.Process | None = None
        self._failure: str | None = None
        self._wake = trio.Event()

    @property
    def url(self) -> str | None:
        if self._settings is None:
            return None
        address, certificate = Address.parse(self._settings.listen), self._certificate
        if certificate is None:
            return f"http://{address}/"
        is_named = self._settings.certificate is not None and address.is_wildcard and certificate.host
        return f"https://{Address(is_named or _hosts_of(address)[0], address.port)}/"

    @property
    def cautions(self) -> Iterator[Caution]:
        if self._failure is not None:
            yield Caution("webdav", "WebDAV and links are turned on, but are not being served.", self._failure)

    async def run(self) -> None:
        try:
            while True:
                async with self._changing:
                    self._wake = trio.Event()
                    await self._bring_back()
                await self._until_due()
        finally:
            with trio.CancelScope(shield=True):
                await self._shut()

    async def start(self, request: StartWebdav) -> WebdavAccess:
        async with self._changing:
            wanted = self._wanted(request)
            try:
                await self._serve(wanted, request)
                assert self._settings is not None
                keep_webdav_settings(self._state, self._settings)
            except BaseException:
                with trio.CancelScope(shield=True):
                    await self._bring_back()
                raise
            finally:
                self._wake.set()
            self._failure, url, certificate = None, self.url, self._certificate
        assert url is not None
        file, fingerprint = (certificate.file, certificate.fingerprint) if certificate else (None, None)
        return WebdavAccess(url, USER, wanted.password, wanted.read_only, file, fingerprint)

    async def stop(self) -> bool:
        async with self._changing:
            kept = self._kept()
            if kept is not None and kept.is_on:
                keep_webdav_settings(self._state, replace(kept, is_on=False))
            self._failure = None
            with trio.CancelScope(shield=True):
                await self._shut()
        return kept is not None and kept.is_on

    def _kept(self) -> WebdavSettings | None:
        """A damaged file counts as none, so that `serve` replaces it."""
        with suppress(OceanError):
            return kept_webdav_settings(self._state)
        return None

    def _wanted(self, request: StartWebdav) -> WebdavSettings:
        kept = self._kept()
        password = _new_password() if kept is None or request.new_password else kept.password
        wanted = kept if kept is not None and kept.is_on else WebdavSettings(True, str(DEFAULT_ADDRESS), password)
        if request.listen is not None:
            address = Address.parse(request.listen)
            has_port = re.search(r":[0-9]+$", request.listen.strip())
            wanted = replace(wanted, listen=str(address if has_port else Address(address.host, DEFAULT_ADDRESS.port)))
        if (request.certificate is None) != (request.key is None):
            raise Invalid("A certificate needs its key; give both --cert and --key.")
        if request.certificate is not None:
            wanted = replace(wanted, certificate=request.certificate, key=request.key)
        read_only = wanted.read_only if request.read_only is None else request.read_only
        return replace(wanted, password=password, read_only=read_only)

    async def _bring_back(self) -> None:
        """Makes what runs agree with what is kept. It never fails."""
        try:
            kept = kept_webdav_settings(self._state)
            await (self._serve(kept, None) if kept is not None and kept.is_on else self._shut())
            self._failure = None
        except (OceanError, OSError) as error:
            if self._failure != as_sentence(error):
                log.warning("WebDAV is not served: %s", as_sentence(error))
            self._failure = as_sentence(error)
            await self._shut()

    async def _until_due(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = RENEWAL_CHECK_S if self._failure is None else RETRY_S
            if (process := self._process) is not None:
                nursery.start_soon(self._wake_at_end, process)
            await self._wake.wait()
            nursery.cancel_scope.cancel()

    async def _wake_at_end(self, process: trio.Process) -> None:
        status = await process.wait()
        if process is self._process:
            log.warning("the WebDAV server ended with status %d, and will start again", status)
            await trio.sleep(RETRY_S / 10)
        self._wake.set()

    async def _serve(self, wanted: WebdavSettings, request: StartWebdav | None) -> None:
        """Only a `request` may change the port or the certificate's names, since it tells the user of them."""
        address, was = Address.parse(wanted.listen), self._settings
        if was is not None and Address(Address.parse(was.listen).host, 0) == address:
            address = Address.parse(was.listen)
        certificate = None
        if wanted.certificate is not None and wanted.key is not None:
            for file in (wanted.certificate, wanted.key):
                self._state.require_outside(file)
            certificate = users_certificate(wanted.certificate, wanted.key)
        if self._listener is None or was is None or was.listen != str(address):
            is_new = (kept := self._kept()) is None or not kept.is_on
            await self._shut()
            self._listener = await _listen(address, may_move=is_new and request is not None and request.listen is None)
        bound = Address(*self._listener.getsockname()[:2])
        address = bound if bound.is_loopback and not address.is_loopback else Address(address.host, bound.port)
        wanted = replace(wanted, listen=str(address))
        if certificate is None and not bound.is_loopback:
            certificate = own_certificate(self._state, _hosts_of(address), must_fit=request is not None)
        is_running = self._process is not None and self._process.returncode is None
        if not (is_running and (wanted, certificate) == (self._settings, self._certificate)):
            await self._end_process()
            self._settings, self._certificate = wanted, certificate
            files = (certificate.file, certificate.key) if certificate else (None, None)
            descriptor = self._listener.fileno()
            await self._spawn(
                WebdavLaunch(str(self._state.path), descriptor, wanted.password, wanted.read_only, *files)
            )

    async def _spawn(self, launch: WebdavLaunch) -> None:
        with self._state.log_file.open("ab") as log_file:
            self._process = process = await trio.lowlevel.open_process(
                [sys.executable, "-P", "-m", "oceanfs.webdav"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log_file,
                pass_fds=[launch.listener],
                cwd="/",
                start_new_session=True,
            )
        assert process.stdin is not None and process.stdout is not None
        with trio.move_on_after(START_S, shield=True), suppress(trio.BrokenResourceError):
            await process.stdin.send_all(to_json(launch).encode() + b"\n")
            if await process.stdout.receive_some():
                return
        await self._end_process()
        raise OceanError(f"The WebDAV server did not start; see {self._state.log_file}.")

    async def _end_process(self) -> None:
        """The process keeps nothing that is not already the daemon's, so it is simply killed."""
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            with trio.CancelScope(shield=True):
                await process.wait()
                for pipe in filter(None, (process.stdin, process.stdout)):
                    await pipe.aclose()

    async def _shut(self) -> None:
        await self._end_process()
        if self._listener is not None:
            self._listener.close()
        self._listener = self._settings = self._certificate = None


def _new_password() -> str:
    """Returns 99 random bits, in a form that can be typed on a phone.

    With hyphens it would be valid base64, which `rclone config create` takes for a password that is already obscured.
    """
    return ".".join("".join(secrets.choice(_PASSWORD_LETTERS) for _ in range(5)) for _ in range(4))


def _hosts_of(address: Address) -> list[str]:
    """Lists the hosts by which a listener may be called, with the likeliest for another machine first."""
    return [each.host for each in sorted(reachable_at(address), key=lambda each: each.is_loopback)]


async def _listen(address: Address, *, may_move: bool) -> socket.socket:
    """With `may_move`, it takes any port if this one is in use, as by another device on the machine."""
    host = address.host or ("::" if socket.has_dualstack_ipv6() else "0.0.0.0")
    try:
        found = await trio.socket.getaddrinfo(host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, _, _, _, place = min(found, key=lambda each: each[0])
        return socket.create_server(place, family=family, backlog=BACKLOG, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        code = getattr(error, "errno", None)
        if may_move and code == errno.EADDRINUSE:
            return await _listen(Address(address.host, 0), may_move=False)
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise OceanError(f"Cannot listen on {address} ({cause}); choose another address with --listen.") from None


@handles(StartWebdav)
async def start_webdav(context: Context, request: StartWebdav) -> WebdavAccess:
    context.device.require_workspace()
    return await context.part(WebdavProcess).start(request)


@handles(StopWebdav)
async def stop_webdav(context: Context, request: StopWebdav) -> bool:
    return await context.part(WebdavProcess).stop()
