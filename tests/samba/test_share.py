"""The manual's share, served by a real smbd from an ordinary user's mount, with a second device behind it."""

import fcntl
import re
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest
from smbprotocol.exceptions import SMBResponseException
from smbprotocol.open import LockFlags, RequestedOplockLevel

from testkit.devices import ANY_PORT, Device, Fleet, apart, run, settle, wait_for, wait_until_connected
from testkit.users import UsersDevice, users_namespace
from tests.conftest import unavailable
from tests.samba.server import READ_WRITE, SambaServer, lock, opened, share_in_the_manual
from tests.trees import texts, write

EXCLUSIVE = LockFlags.SMB2_LOCKFLAG_EXCLUSIVE_LOCK | LockFlags.SMB2_LOCKFLAG_FAIL_IMMEDIATELY
TOKEN = "@GMT-%Y.%m.%d-%H.%M.%S"
LOCK_NOT_GRANTED, FILE_LOCK_CONFLICT = 0xC0000055, 0xC0000054


@dataclass(frozen=True)
class Office:
    """Samba shares ann's mount. The other device has the deciding vote."""

    fleet: Fleet
    ann: UsersDevice
    other: Device
    samba: SambaServer

    def arrive(self, files: dict[str, str]) -> None:
        write(self.other.root, files)
        self.settle()

    def settle(self) -> None:
        settle(self.other, self.ann)

    def settle_until(self, condition: Callable[[], bool], what: str) -> None:
        """The kernel tells the daemon that a file is closed only after `close` has returned."""

        def holds() -> bool:
            self.settle()
            with suppress(FileNotFoundError):
                return condition()
            return False

        wait_for(holds, what)
        self.settle()

    def previous_versions(self, path: str, share: str = "Ocean") -> list[str]:
        """Those that have the path, newest first. Windows asks in the same way: for the list, and then each for it."""
        return re.findall(r"^(@GMT\S+)\ncreate_time", self.samba.smbclient(f"allinfo {path}", share), re.MULTILINE)

    def listing(self, path: str) -> set[str]:
        return set(re.findall(r"^  (\S+)", self.samba.smbclient(f"ls {path}/*"), re.MULTILINE)) - {".", ".."}

    def get(self, path: str, share: str = "Ocean") -> str:
        return self.samba.smbclient(f"get {path} -", share)


@pytest.fixture(scope="module")
def _office(tmp_path_factory: pytest.TempPathFactory, fuse: None, namespaces: None) -> Iterator[Office]:
    if not all(map(shutil.which, ("smbd", "smbclient"))):
        unavailable("This needs Samba's smbd and smbclient.")
    directory = tmp_path_factory.mktemp("samba")
    with users_namespace(homes := directory / "homes") as pid, closing(Fleet(directory)) as fleet, ExitStack() as stack:
        (directory / "homes/fuse.conf").write_text("user_allow_other\n")
        run("nsenter", f"--target={pid}", "--mount", "mount", "-n", "--bind", homes / "fuse.conf", "/etc/fuse.conf")
        (other,) = fleet.mounted("other")
        fleet.devices.append(ann := UsersDevice(homes / "ann", pid))
        ann.ctl("join", other.client.invite(), "--name", "ann", "--listen", ANY_PORT)
        ann.ctl("mount", ann.root, "--allow-other")
        wait_until_connected(ann, other)
        ann.shell("chmod 700 .; mkdir part")
        share = share_in_the_manual(ann.root)
        variants = (
            share.replace("[Ocean]", "[Part]").replace(f"path = {ann.root}", f"path = {ann.root}/part"),
            share.replace("[Ocean]", "[Caching]").replace("oplocks = no", ""),
        )
        yield Office(fleet, ann, other, SambaServer(stack, ann, pid, homes / "samba", "".join((share, *variants))))


@pytest.fixture
def office(_office: Office) -> Iterator[Office]:
    with _office.fleet.watched():
        _office.settle()
        yield _office


def let_the_names_of_this_moment_pass(*, parity: int) -> str:
    """Each name covers two seconds. Those of versions begin at an even second, and the others at an odd one."""
    end_s = (time.time() - parity) // 2 * 2 + 2 + parity
    wait_for(lambda: time.time() > end_s + 0.1, "the two seconds to end")
    return time.strftime(TOKEN, time.gmtime(end_s))


def test_what_a_client_does_reaches_the_other_device_and_reading_makes_no_version(
    office: Office, tmp_path: Path
) -> None:
    (tmp_path / "sent").write_text(text := "a line\n" * 100_000)
    office.arrive({"work/old": "old", "work/Größe.txt": "read"})
    office.samba.smbclient(f"cd work; mkdir new; put {tmp_path}/sent draft; rename draft new/final; del old")
    expected = {"new/final": text, "Größe.txt": "read"}
    office.settle_until(lambda: texts(office.other.root / "work") == expected, "the changes to arrive")
    assert stat.S_IMODE((office.other.root / "work/new/final").stat().st_mode) == 0o644
    version = office.ann.sync()
    assert office.get("WORK/größe.TXT") == "read"
    assert ".snapshots" not in office.samba.smbclient("ls; allinfo work/Größe.txt")
    assert office.ann.sync() == version


def test_previous_versions_have_a_changed_file_and_a_deleted_one_and_refuse_changes(
    office: Office, tmp_path: Path
) -> None:
    office.arrive({"part/plan": "first", "part/letter": "Dear all", "part/gone/list": "milk"})
    office.other.client.create_snapshot("named")
    office.settle()
    latest = let_the_names_of_this_moment_pass(parity=0)
    shutil.rmtree(office.other.root / "part/gone")
    (office.other.root / "part/letter").unlink()
    office.arrive({"part/plan": "second"})
    then = next(each for each in office.previous_versions("part") if each <= latest)
    assert office.listing(f"{then}/part") == {"plan", "letter", "gone"}
    assert then in office.previous_versions("part/plan") and then in office.previous_versions("plan", "Part")
    assert office.get(f"{then}/part/letter") == office.get(f"{then}/letter", "Part") == "Dear all"
    folder = time.strftime("%Y-%m-%dT%H.%M.%SZ", time.strptime(then, TOKEN))
    assert folder in office.listing(".snapshots/@times")
    for state in (f"@times/{folder}", "named"):
        assert office.get(f".snapshots/{state}/part/gone/list") == "milk"

    (tmp_path / "sent").write_text("forged")
    for change in (f"put {tmp_path}/sent {then}/part/plan", f"del {then}/part/plan", f"mkdir {then}/part/new"):
        assert "NT_STATUS" in office.samba.smbclient(change, code=None)
    assert (office.get(f"{then}/part/plan"), office.ann.shell("cat part/*")) == ("first", "second")

    office.samba.smbclient(f"scopy .snapshots/@times/{folder}/part/letter part/letter")
    assert office.ann.shell("cat part/letter") == "Dear all"


def test_a_device_that_cannot_commit_has_previous_versions(office: Office) -> None:
    office.arrive({"alone/letter": "Dear all"})
    let_the_names_of_this_moment_pass(parity=1)
    with apart(office.ann):
        office.samba.smbclient("del alone/letter")
        wait_for(lambda: office.ann.status().pending, "the deletion to be published")
        assert office.get(f"{office.previous_versions('alone')[0]}/alone/letter") == "Dear all"


@pytest.mark.parametrize("by_lease", [True, False])
def test_no_client_may_cache_a_file_that_another_device_can_change(office: Office, by_lease: bool) -> None:
    office.arrive({(name := f"cached-{by_lease}"): "old" * 10_000})
    with office.samba.connected("Caching") as tree, opened(tree, name, by_lease=by_lease) as file:
        assert file.oplock_level != RequestedOplockLevel.SMB2_OPLOCK_LEVEL_NONE  # so the request is a good one
    with office.samba.connected() as tree, opened(tree, name, by_lease=by_lease) as file:
        assert file.oplock_level == RequestedOplockLevel.SMB2_OPLOCK_LEVEL_NONE
        assert file.read(0, 3) == b"old"
        office.arrive({name: "new" * 20_000})
        with opened(tree, name) as again:
            assert (again.end_of_file, again.read(0, 60_000)) == (60_000, b"new" * 20_000)
        assert file.read(0, 60_000) == b"old" * 10_000


def test_a_watching_client_is_told_of_another_devices_change(office: Office, tmp_path: Path) -> None:
    office.arrive({"watched/file": ""})
    watcher = office.samba.watch("watched", told := tmp_path / "told")

    def is_told() -> bool:  # nothing says when the watch has begun
        office.arrive({"watched/file": str(time.time())})
        return "0003 file" in told.read_text()

    wait_for(is_told, "the client to be told")
    watcher.kill()


@pytest.mark.parametrize("stays_open", [False, True])
def test_a_save_over_a_change_that_the_client_never_read_keeps_both(office: Office, stays_open: bool) -> None:
    office.arrive({(name := f"saved-{stays_open}/report"): "as read\n"})
    with office.samba.connected() as tree, ExitStack() as handles:
        file = handles.enter_context(opened(tree, name, READ_WRITE))
        assert file.read(0, 100) == b"as read\n"
        if not stays_open:
            handles.close()
        office.arrive({name: "from the other device\n"})
        (file if stays_open else handles.enter_context(opened(tree, name, READ_WRITE))).write(
            b"from the client, later\n"
        )
    both = ["from the client, later\n", "from the other device\n"]
    office.settle_until(lambda: sorted(texts((office.other.root / name).parent).values()) == both, "both")


def test_byte_range_locks_hold_between_a_client_and_another_device(office: Office) -> None:
    office.arrive({"table": "." * 20})
    path = office.other.root / "table"
    with office.samba.connected() as tree, opened(tree, "table", READ_WRITE) as file, path.open("r+b", 0) as there:
        lock(file, 0, 10, EXCLUSIVE)
        with pytest.raises(BlockingIOError):
            fcntl.lockf(there, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 9)
        fcntl.lockf(there, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 10)
        with pytest.raises(SMBResponseException) as refusal:
            lock(file, 10, 1, EXCLUSIVE)
        assert refusal.value.status in (LOCK_NOT_GRANTED, FILE_LOCK_CONFLICT)
        file.write(b"client", 0)
        lock(file, 0, 10, LockFlags.SMB2_LOCKFLAG_UNLOCK)
        fcntl.lockf(there, fcntl.LOCK_EX, 10, 0)
        assert there.read(6) == b"client"
        there.write(b"+other")
        fcntl.lockf(there, fcntl.LOCK_UN)
        lock(file, 0, 20, EXCLUSIVE)
        assert file.read(0, 20) == b"client+other........"


def test_clients_are_refused_while_nothing_is_mounted(office: Office) -> None:
    office.arrive({"back": "again"})
    office.ann.ctl("stop")
    try:
        assert "tree connect failed: NT_STATUS_ACCESS_DENIED" in office.samba.smbclient("ls", code=1)
    finally:
        office.ann.ctl("mount", office.ann.root, "--allow-other")
    assert office.get("back") == "again"


def test_deleting_a_symlinked_folder_leaves_the_originals(office: Office) -> None:
    office.arrive({"linked/real/file": "kept"})
    office.ann.shell("ln -s real linked/alias")
    office.samba.smbclient("deltree linked/alias", code=None)
    assert office.get("linked/real/file") == "kept"
