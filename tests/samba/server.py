"""A real smbd, on a network of its own, that serves the share which the manual gives."""

import re
import shutil
import socket
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from smbprotocol.connection import Connection
from smbprotocol.create_contexts import CreateContextName, SMB2CreateContextRequest, SMB2CreateRequestLease
from smbprotocol.open import (
    CreateDisposition,
    FilePipePrinterAccessMask,
    ImpersonationLevel,
    Open,
    RequestedOplockLevel,
    SMB2LockElement,
)
from smbprotocol.session import Session
from smbprotocol.tree import TreeConnect

from testkit.devices import PATIENCE_S, wait_for
from testkit.routers import Host
from testkit.users import UsersDevice

PAGE = Path(__file__).parents[2] / "docs/samba.md"
SHARE, PASSWORD, ADDRESS = "Ocean", "a password for tests", ("127.0.0.1", 445)
READ = FilePipePrinterAccessMask.GENERIC_READ
READ_WRITE = READ | FilePipePrinterAccessMask.GENERIC_WRITE
_SHARING_ALL = _CACHING_ALL = 7
_DIRECTORIES = ("lock directory", "state directory", "cache directory", "private dir", "pid directory", "ncalrpc dir")


def share_in_the_manual(mountpoint: Path) -> str:
    (share,) = re.findall(r"^```ini\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    return share.replace("/home/ann/Ocean", str(mountpoint))


class SambaServer:
    """Root runs it, beside a user's device. Its global settings only keep its files in `directory`."""

    def __init__(self, stack: ExitStack, device: UsersDevice, namespace_pid: int, directory: Path, shares: str) -> None:
        self._host, self._user, self._configuration = Host(stack), device.name, directory / "smb.conf"
        directory.mkdir()
        places = "".join(f"{setting} = {directory}\n" for setting in _DIRECTORIES)
        self._configuration.write_text(f"[global]\n{places}log file = {directory}/log\nload printers = no\n{shares}")
        beside = ("nsenter", f"--target={namespace_pid}", "--mount")
        add_user = ("smbpasswd", "-c", self._configuration, "-s", "-a", device.name)
        self._host.run(*beside, *add_user, input=f"{PASSWORD}\n" * 2, stdin=None)
        smbd = (shutil.which("smbd"), "--foreground", "--no-process-group", "-s", self._configuration, "-l", directory)
        # It signals its whole process group as it ends, and its children must end with it.
        self._host.spawn(*beside, "unshare", "--pid", "--kill-child", *smbd, start_new_session=True)
        wait_for(self._is_listening, "smbd to listen")

    def _is_listening(self) -> bool:
        with self._host.entered(), socket.socket() as probe:
            return probe.connect_ex(ADDRESS) == 0

    def _smbclient(self, commands: str, share: str) -> list[str | Path]:
        login = ("-U", f"{self._user}%{PASSWORD}", "-t", str(PATIENCE_S))
        return ["smbclient", f"//{ADDRESS[0]}/{share}", "-s", self._configuration, *login, "-c", commands]

    def smbclient(self, commands: str, share: str = SHARE, code: int | None = 0) -> str:
        return self._host.run(*self._smbclient(commands, share), code=code).stdout

    def watch(self, directory: str, output: Path) -> "subprocess.Popen[bytes]":
        with output.open("w") as file:
            return self._host.spawn("stdbuf", "-oL", *self._smbclient(f"notify {directory}", SHARE), stdout=file)

    @contextmanager
    def connected(self, share: str = SHARE) -> Iterator[TreeConnect]:
        """For what smbclient cannot do: leases, locks, and handles that stay open."""
        connection = Connection(uuid.uuid4(), *ADDRESS)
        with self._host.entered():
            connection.connect(timeout=PATIENCE_S)
        try:
            (session := Session(connection, self._user, PASSWORD, auth_protocol="ntlm")).connect()
            (tree := TreeConnect(session, rf"\\{ADDRESS[0]}\{share}")).connect()
            yield tree
        finally:
            connection.disconnect()


@contextmanager
def opened(tree: TreeConnect, path: str, access: int = READ, *, by_lease: bool = True) -> Iterator[Open]:
    """Asks for leave to cache the file, as Windows does: by a lease, or else by an oplock."""
    lease, context = SMB2CreateRequestLease(), SMB2CreateContextRequest()
    lease["lease_key"], lease["lease_state"] = uuid.uuid4().bytes, _CACHING_ALL
    context["buffer_name"], context["buffer_data"] = CreateContextName.SMB2_CREATE_REQUEST_LEASE, lease
    caching = (
        ([context], RequestedOplockLevel.SMB2_OPLOCK_LEVEL_LEASE)
        if by_lease
        else (None, RequestedOplockLevel.SMB2_OPLOCK_LEVEL_BATCH)
    )
    file = Open(tree, path.replace("/", "\\"))
    file.create(ImpersonationLevel.Impersonation, access, 0, _SHARING_ALL, CreateDisposition.FILE_OPEN, 0, *caching)
    try:
        yield file
    finally:
        file.close()


def lock(file: Open, start: int, length: int, flags: int) -> None:
    element = SMB2LockElement()
    element["offset"], element["length"], element["flags"] = start, length, flags
    file.lock([element])
