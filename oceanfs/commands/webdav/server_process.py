"""Starts and stops the WebDAV server's process, and brings it back for as long as it is turned on.

The daemon itself listens, and lends the socket. So a port that is taken is an error of `serve`, and callers only wait
while the process is replaced. The process ends when its stdin does, so it never outlives the daemon.

One server may serve several folders. It belongs to the one that was served first, and calls the others' daemons too.
"""

import errno
import logging
import secrets
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import trio

from oceanfs.api.call import Call, NotRunning, call
from oceanfs.api.protocol import Request, Result, to_json
from oceanfs.api.status import Caution
from oceanfs.api.steps import run_in_trio
from oceanfs.api.webdav import (
    FOLDERS_PREFIX,
    USER,
    GetWebdavUrl,
    HostWebdav,
    StartWebdav,
    StopWebdav,
    WebdavAccess,
    WebdavLaunch,
    WebdavRoot,
)
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.webdav.folders import top_of
from oceanfs.errors import Invalid, OceanError, as_sentence
from oceanfs.net.address import Address, reachable_at
from oceanfs.statedir.webdav_certificate import ServerCertificate, own_certificate, users_certificate
from oceanfs.statedir.webdav_files import (
    DEFAULT_ADDRESS,
    WebdavSettings,
    hosted_by,
    keep_webdav_settings,
    kept_webdav_settings,
    listen_address,
    readable_webdav_settings,
    server_settings,
)

log = logging.getLogger(__name__)

BACKLOG = 128
START_S = 60
HOST_ANSWER_S = START_S + 10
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
        self._roots: tuple[WebdavRoot, ...] = ()
        self._listener: socket.socket | None = None
        self._certificate: ServerCertificate | None = None
        self._process: trio.Process | None = None
        self._failure: str | None = None
        self._wake = trio.Event()

    @property
    def url(self) -> str | None:
        """The address of the server that this daemon runs."""
        if self._settings is None:
            return None
        address, certificate = Address.parse(self._settings.listen), self._certificate
        if certificate is None:
            return f"http://{address}/"
        is_named = self._settings.certificate is not None and address.is_wildcard and certificate.host
        return f"https://{Address(is_named or _hosts_of(address)[0], address.port)}/"

    @property
    def cautions(self) -> Iterator[Caution]:
        if (failure := self._failure or self._host_failure()) is not None:
            yield Caution("webdav", "WebDAV and links are turned on, but are not being served.", failure)

    def _host_failure(self) -> str | None:
        """Only connects, so it never waits for the other daemon."""
        if (kept := self._kept()) is not None and kept.is_on and kept.host is not None:
            try:
                with closing(Call(Path(kept.host), GetWebdavUrl())) as probe:
                    next(probe.begin(), None)
            except OceanError:
                return f"The daemon for {kept.host} runs the server, and is stopped; run `oceanfs-ctl serve` again."
        return None

    async def url_for_links(self) -> str | None:
        """Returns the address of whichever server serves this folder, if one does now."""
        if (kept := self._kept()) is None or not kept.is_on:
            return None
        with suppress(NotRunning):
            return self.url if kept.host is None else await _ask_host(kept.host, GetWebdavUrl())
        return None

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
            kept, wanted = self._kept(), self._wanted(request)
            if wanted.host is not None:
                return await self._join(wanted, kept)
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
            self._failure = None
            await self._leave_host(kept)
            access = self._access_to(str(self._state.path))
        assert access is not None
        return access

    async def host(self, state: str) -> WebdavAccess | None:
        async with self._changing:
            if (kept := self._kept()) is None or kept.host is not None:
                return None
            hosted = hosted_by(self._state, replace(kept, hosted=(*kept.hosted, state)))
            keep_webdav_settings(self._state, replace(kept, hosted=tuple(hosted)))
            with trio.CancelScope(shield=True):
                await self._bring_back()
            self._wake.set()
            if self._failure is not None and state in hosted:
                raise OceanError(self._failure)
            return self._access_to(state)

    async def stop(self) -> bool:
        async with self._changing:
            kept = self._kept()
            if kept is not None and kept.is_on:
                keep_webdav_settings(self._state, replace(kept, is_on=False))
            self._failure = None
            with trio.CancelScope(shield=True):
                await (self._shut() if kept is None else self._bring_back())
            self._wake.set()
            await self._leave_host(kept)
        return kept is not None and kept.is_on

    async def _join(self, wanted: WebdavSettings, kept: WebdavSettings | None) -> WebdavAccess:
        assert wanted.host is not None
        keep_webdav_settings(self._state, wanted)
        try:
            if (access := await _ask_host(wanted.host, HostWebdav(str(self._state.path)))) is None:
                raise OceanError(f"The folder in {wanted.host} has no server now; run `oceanfs-ctl serve --stop` here.")
        except BaseException:
            keep_webdav_settings(self._state, kept or replace(wanted, is_on=False))
            raise
        return access

    async def _leave_host(self, was: WebdavSettings | None) -> None:
        """A daemon that is not running reads this folder's settings when it starts."""
        if was is not None and was.host is not None:
            with suppress(NotRunning):
                await _ask_host(was.host, HostWebdav(str(self._state.path)))

    def _access_to(self, state: str) -> WebdavAccess | None:
        if (url := self.url) is None or not (own := [each for each in self._roots if each.state == state]):
            return None
        root, certificate = own[0], self._certificate
        url += "" if root.name is None else f"{FOLDERS_PREFIX}{quote(root.name, safe='')}/"
        file, fingerprint = (certificate.file, certificate.fingerprint) if certificate else (None, None)
        others = tuple(each.state for each in self._roots if each != root)
        return WebdavAccess(url, USER, root.password, root.read_only, file, fingerprint, others)

    def _kept(self) -> WebdavSettings | None:
        return readable_webdav_settings(self._state)

    def _wanted(self, request: StartWebdav) -> WebdavSettings:
        kept = self._kept()
        password = _new_password() if kept is None or request.new_password else kept.password
        wanted = WebdavSettings(True, str(DEFAULT_ADDRESS), password)
        if kept is not None and kept.is_on:
            wanted = kept
        elif (serving := server_settings(self._state)) is not None:
            wanted = replace(serving, is_on=True, read_only=False)
        if request.host is not None:
            if request.name is None or request.host == str(self._state.path) or server_settings(self._state):
                raise Invalid("Only a folder with a name, and with no server of its own, can use another's.")
            wanted = replace(wanted, host=request.host, name=request.name)
        elif wanted.host is not None and (request.listen or request.certificate or request.name):
            wanted = replace(wanted, host=None, name=None)
        if request.listen is not None:
            wanted = replace(wanted, listen=str(listen_address(request.listen)))
        if (request.certificate is None) != (request.key is None):
            raise Invalid("A certificate needs its key; give both --cert and --key.")
        if request.certificate is not None:
            wanted = replace(wanted, certificate=request.certificate, key=request.key)
        read_only = wanted.read_only if request.read_only is None else request.read_only
        return replace(wanted, password=password, read_only=read_only)

    async def _bring_back(self) -> None:
        """Makes what runs agree with what is kept. It never fails."""
        try:
            kept = kept_webdav_settings(self._state) and server_settings(self._state)
            await (self._shut() if kept is None else self._serve(kept, None))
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
            is_new = server_settings(self._state) is None
            await self._shut()
            self._listener = await _listen(address, may_move=is_new and request is not None and request.listen is None)
        bound = Address(*self._listener.getsockname()[:2])
        address = bound if bound.is_loopback and not address.is_loopback else Address(address.host, bound.port)
        wanted = replace(wanted, listen=str(address))
        if certificate is None and not bound.is_loopback:
            certificate = own_certificate(self._state, _hosts_of(address), must_fit=request is not None)
        is_running = self._process is not None and self._process.returncode is None
        served = {str(self._state.path): wanted} if wanted.is_on else {}
        served |= hosted_by(self._state, wanted)
        roots = tuple(WebdavRoot(path, each.name, each.password, each.read_only) for path, each in served.items())
        if not (is_running and (wanted, certificate, roots) == (self._settings, self._certificate, self._roots)):
            await self._end_process()
            self._settings, self._certificate, self._roots = wanted, certificate, roots
            files = (certificate.file, certificate.key) if certificate else (None, None)
            await self._spawn(WebdavLaunch(roots, self._listener.fileno(), *files))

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


async def _ask_host(state: str, request: Request[Result]) -> Result:
    with trio.move_on_after(HOST_ANSWER_S):
        return await run_in_trio(call(Path(state), request))
    raise OceanError(
        f"The daemon for {state}, which runs the WebDAV server, does not answer; run `oceanfs-ctl doctor`."
    )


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
    return await top_of(context).part(WebdavProcess).start(request)


@handles(StopWebdav)
async def stop_webdav(context: Context, request: StopWebdav) -> bool:
    return await top_of(context).part(WebdavProcess).stop()


@handles(HostWebdav)
async def host_webdav(context: Context, request: HostWebdav) -> WebdavAccess | None:
    return await context.part(WebdavProcess).host(request.state)


@handles(GetWebdavUrl)
async def get_webdav_url(context: Context, request: GetWebdavUrl) -> str | None:
    return context.part(WebdavProcess).url
