"""Where secrets, names and contents may be found, and by whom."""

import base64
import errno
import os
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from oceanfs.api.protocol import SOCKET_NAME
from oceanfs.api.status import GetStatus
from oceanfs.keys.identity import derive
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.token import parse_token
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from testkit.devices import Device, Fleet, run, settle
from tests.trust.callers import enrol, identity_of, store_of

PRIVATE = {kind: os.urandom(8).hex() for kind in ("file", "directory", "text", "target", "xattr", "snapshot", "lock")}
LARGE = os.urandom(300_000)
OTHER_USER = 61003


@dataclass(frozen=True)
class Aftermath:
    """Stopped devices that have used a volume in every way, logging at the debug level."""

    devices: list[Device]
    server: Device
    secrets: list[bytes]
    tokens: list[str]


def use(ann: Device) -> None:
    (directory := ann.root / PRIVATE["directory"]).mkdir()
    (directory / PRIVATE["file"]).write_text(PRIVATE["text"])
    (directory / "large").write_bytes(LARGE)
    (directory / "link").symlink_to(PRIVATE["target"])
    os.setxattr(directory, f"user.{PRIVATE['xattr']}", PRIVATE["xattr"].encode())
    ann.client.create_snapshot(f"named-{PRIVATE['snapshot']}")
    ann.ctl("lock", PRIVATE["lock"], "--", "true")


@pytest.fixture(scope="module")
def aftermath(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Aftermath:
    umask = os.umask(0)
    try:
        with closing(Fleet(tmp_path_factory.mktemp("secrets"))) as fleet, fleet.watched():
            ann, server, gone = (fleet.device(name) for name in ("ann", "server", "gone"))
            ann.state.mkdir(0o755)
            ann.init().mount(strict=True)
            ann.configure("log_level", "debug")
            ann.configure("strict_timeout", "60s")
            tokens = [ann.client.invite("storage", voter=True), ann.client.invite(voter=False), ann.client.invite()]
            server.join(tokens[0]).configure("log_level", "debug")
            enrol(gone, tokens[1])
            seeds = [load_identity(StateDirectory(ann.state).recovery_file).seed]
            seeds += [identity_of(device).seed for device in fleet.devices]
            use(ann)
            ann.client.revoke("gone")
            (ann.root / "later").write_text(PRIVATE["text"])
            settle(ann, server)
            ann.stop()
            server.stop()
    finally:
        os.umask(umask)
    with store_of(ann) as store:
        secret = Keyring(identity_of(ann), store, ledger := Ledger(store)).secret
        root_keys = [ledger.chain.version(each).body.root.open(secret)[32:] for each in range(ledger.tip.number + 1)]
    secrets = [*seeds, *secret._ciphers, secret.block_secret, *root_keys]
    secrets += [derive(seed, purpose) for seed in seeds for purpose in ("signing key", "exchange key")]
    return Aftermath(fleet.devices, server, secrets + [parse_token(each).one_time_seed for each in tokens], tokens)


def spellings(secret: bytes) -> list[bytes]:
    return [secret, secret.hex().encode(), repr(secret)[2:-1].encode(), base64.b64encode(secret)[:40]]


def files_in(directory: Path) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_no_log_holds_a_secret(aftermath: Aftermath) -> None:
    logs = "".join(device.log() for device in aftermath.devices[:2]).encode()
    assert b" DEBUG " in logs
    forbidden = [each for secret in aftermath.secrets for each in spellings(secret)]
    assert [each for each in (*forbidden, *map(str.encode, aftermath.tokens)) if each in logs] == []


def test_whatever_the_umask_only_the_owner_can_read_a_secret_or_a_log(aftermath: Aftermath) -> None:
    holders = set()
    for device in aftermath.devices:
        for path, data in files_in(device.state).items():
            way = [each for each in (path, *path.parents) if each.is_relative_to(device.state)]
            is_open = all(each.stat().st_mode & 0o077 for each in way)
            assert not (is_open and path.name == "daemon.log")
            if any(each in data for secret in aftermath.secrets for each in spellings(secret)):
                holders.add(path.name)
                assert not is_open, path
    assert {"device.key", "recovery.key"} <= holders


def test_a_keyless_devices_disk_holds_no_name_no_content_and_no_key_but_its_own(aftermath: Aftermath) -> None:
    disk = b"".join(files_in(aftermath.server.state).values())
    assert len(disk) > len(LARGE)
    assert [kind for kind, text in PRIVATE.items() if text.encode() in disk or bytes.fromhex(text) in disk] == []
    assert not any(LARGE[at : at + 16] in disk for at in range(0, len(LARGE), 10_000))
    assert [secret for secret in aftermath.secrets if secret in disk] == [identity_of(aftermath.server).seed]


def test_the_control_socket_serves_no_other_user_even_if_its_mode_is_opened(solo: Device, superuser: None) -> None:
    path = solo.state / SOCKET_NAME
    script = f"""if True:
        import os, socket
        way = os.open({str(path)!r}, os.O_PATH)
        os.seteuid(int(input()))
        with socket.socket(socket.AF_UNIX) as connection:
            try:
                connection.connect(f"/proc/self/fd/{{way}}")
                connection.sendall({GetStatus().to_line()!r})
                print(connection.recv(99))
            except OSError as error:
                print(error.errno)
    """

    def answer_to(uid: int) -> str:
        return run(sys.executable, "-c", script, stdin=None, input=str(uid)).stdout.strip()

    assert answer_to(OTHER_USER) == str(errno.EACCES)
    path.chmod(0o666)
    try:
        assert answer_to(OTHER_USER) in ("b''", str(errno.ECONNRESET), str(errno.EPIPE))
        assert "result" in answer_to(os.getuid())
    finally:
        path.chmod(0o600)
