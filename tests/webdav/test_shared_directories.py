"""WebDAV and links at, in and across a shared directory."""

import os
import stat
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

from oceanfs.api.nesting import ListNested, Share, Unshare
from oceanfs.api.webdav import CreateLink, StartWebdav
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import Device, Fleet, wait_for
from testkit.webdav import DavClient, serve

LARGE = os.urandom(600_000)


@dataclass(frozen=True)
class Sharing:
    ann: Device
    guest: Device
    dav: DavClient
    earlier: dict[str, DavClient]
    """Links that were made before the share, by path."""
    version: int
    """From before the share."""


def visitor(device, path):
    return DavClient(device.client.call(CreateLink(path, 3600)).url)


def arrives(file, data):
    wait_for(lambda: file.exists() and file.read_bytes() == data, f"{file} to arrive")


@pytest.fixture(scope="module")
def _fleet(tmp_path_factory, fuse):
    with closing(Fleet(tmp_path_factory.mktemp("shared"))) as fleet:
        yield fleet


@pytest.fixture(scope="module")
def _sharing(_fleet):
    dav = DavClient.of(serve(ann := _fleet.founder().mount()))
    (ann.root / "top/project").mkdir(parents=True)
    for content in (b"first", b"before"):
        for path in ("secret", "top/project/report", "top/project/doomed"):
            dav.put(path, content)
    earlier = {path: visitor(ann, path) for path in ("top", "top/project", "top/project/report", "top/project/doomed")}
    version = ann.sync()
    guest = _fleet.device("gus").join(ann.client.call(Share("top/project"))).mount()
    arrives(guest.root / "report", b"before")
    return Sharing(ann, guest, dav, earlier, version)


@pytest.fixture
def sharing(_fleet, _sharing):
    with _fleet.watched():
        yield _sharing


def test_reads_writes_locks_and_links_are_the_shared_folders(sharing):
    dav, guest, earlier = sharing.dav, sharing.guest, sharing.earlier
    (guest.root / "report").write_bytes(b"by the guest")
    wait_for(lambda: dav.get("top/project/report") == b"by the guest", "the guest's edit")
    assert earlier["top/project/report"].get() == earlier["top/project"].get("report") == b"by the guest"
    assert earlier["top"].get("project/report") == b"by the guest"
    assert dav.get(f".snapshots/{sharing.version}/top/project/report") == b"before"

    dav.put("top/project/large", LARGE)
    assert "top/project/large" in dav.names("", "infinity")
    assert (sharing.ann.root / "top/project/large").read_bytes() == LARGE
    arrives(guest.root / "large", LARGE)
    made = sharing.ann.ctl("link", sharing.ann.root / "top/project/large").stdout.strip()
    assert DavClient(made).get() == LARGE

    token = dav.lock("top/project/large").headers["Lock-Token"]
    assert os.system(f"flock -n {sharing.ann.root / 'top/project/large'} true") != 0
    assert dav.status("DELETE", "top") == 423
    assert dav.status("UNLOCK", "top/project/large", Lock_Token=token) == 204

    assert dav.status("DELETE", "top/project/doomed") == 204
    dav.put("top/project/doomed", b"another file")
    assert earlier["top/project/doomed"].status("GET") == 404


def test_a_symlink_leads_into_a_shared_directory_and_never_out(sharing):
    dav, root = sharing.dav, sharing.ann.root
    (root / "inward").symlink_to("top/project/report")
    for name, target in {"out": "../../secret", "up": "..", "alias": "report"}.items():
        (sharing.guest.root / name).symlink_to(target)
    wait_for(lambda: {"out", "up", "alias"} <= set(os.listdir(root / "top/project")), "the guest's symlinks")
    assert dav.get("inward") == dav.get("top/project/alias") == dav.get("top/project/report")
    for client, top in (
        (dav, "top/project/"),
        (sharing.earlier["top"], "project/"),
        (sharing.earlier["top/project"], ""),
    ):
        assert [client.status("GET", top + name) for name in ("out", "up", "up/project/report")] == [404] * 3
    assert sharing.earlier["top"].status("GET", "project/.snapshots") == 404


def test_moves_and_copies_cross_the_boundary_or_change_nothing(sharing):
    dav, guest, root = sharing.dav, sharing.guest, sharing.ann.root
    (root / "tree/sub").mkdir(parents=True)
    (file := root / "tree/sub/large").write_bytes(LARGE)
    file.chmod(0o750)
    os.utime(file, (1000, 1000))
    (root / "tree/link").symlink_to("sub/large")
    os.mkfifo(root / "tree/sub/pipe")
    assert dav.transfer("MOVE", "tree", "top/project/tree") == 403
    assert dav.status("GET", "top/project/tree") == 404 and file.read_bytes() == LARGE
    (root / "tree/sub/pipe").unlink()
    assert dav.transfer("MOVE", "tree", "top/project/tree") == 201 and not (root / "tree").exists()
    arrives(guest.root / "tree/link", LARGE)
    moved = (guest.root / "tree/sub/large").stat()
    assert (stat.S_IMODE(moved.st_mode), moved.st_mtime) == (0o750, 1000)

    assert dav.transfer("COPY", "top", "copy") == 201 and dav.get("copy/project/tree/sub/large") == LARGE
    assert dav.transfer("MOVE", "top/project/tree/sub/large", "secret", Overwrite="F") == 412
    assert dav.transfer("MOVE", "top/project/tree/sub/large", "back") == 201 and dav.get("back") == LARGE
    assert dav.names("top/project/tree/sub") == []
    assert dav.transfer("COPY", f".snapshots/{sharing.version}/top/project/report", "top/project/old") == 201
    arrives(guest.root / "old", b"before")


def test_a_file_that_is_being_written_is_not_lost_by_a_move_across(sharing):
    with open(file := sharing.ann.root / "busy", "wb", buffering=0) as writer:
        writer.write(b"first half")
        assert sharing.dav.transfer("MOVE", "busy", "top/project/busy") == 409
        writer.write(b", second half")
    assert file.read_bytes() == b"first half, second half"


def test_a_link_outlasts_an_unshare_and_deleting_leaves_the_guests_files(fleet):
    dav = DavClient.of(serve(ann := fleet.founder()))
    for path in ("top", "top/project", "other"):
        dav.status("MKCOL", path)
    dav.put("top/project/report", b"kept")
    guest = fleet.device("gus").join(ann.client.call(Share("top/project"))).mount()
    token = dav.lock("other/locked").headers["Lock-Token"]
    ann.client.call(Share("other"))
    assert "'locked'" in ann.warnings()["share_waiting"]
    dav.status("UNLOCK", "other/locked", Lock_Token=token)
    wait_for(lambda: all(each.path for each in ann.client.call(ListNested())), "the switch")
    dav.put("other/new", b"made while shared")
    link = visitor(ann, "other/new")
    assert dav.transfer("MOVE", "top", "other/top") == 403
    ann.client.call(Unshare("other"))
    assert link.get() == dav.get("other/new") == b"made while shared"

    report = visitor(ann, "top/project/report")
    (nested,) = (each.state for each in ann.client.call(ListNested()) if each.path)
    ann.expected_errors += ["the shared folder in .* failed", "Traceback"]
    ann.stop()
    with StateDirectory(Path(nested)).locked():  # so that it cannot run
        ann.start().client.call(StartWebdav())
        assert dav.names("top") == ["project/"] and dav.status("PROPFIND", "top/project", Depth="1") == 503
        assert dav.status("PUT", "top/project/report", b"") == report.status("GET") == 503
        ann.stop()
    ann.start().client.call(StartWebdav())
    assert report.get() == b"kept" and link.get() == b"made while shared"

    assert dav.transfer("MOVE", "top/project", "top/renamed") == 201
    dav.put("top/renamed/later", b"after the rename")
    arrives(guest.root / "later", b"after the rename")
    assert dav.status("DELETE", "top") == 204 and dav.names() == ["other/"]
    ann.sync()
    (guest.root / "last").touch()
    guest.sync()
    assert sorted(os.listdir(guest.root)) == ["last", "later", "report"]
