"""`share` and `unshare`, between an owner's devices and a guest's."""

import errno
import os
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from oceanfs.api.nesting import ListNested, Share, Unshare
from oceanfs.errors import OceanError
from testkit.devices import Device, Fleet, fails_with, run, settle, wait_for
from tests.nesting.nested import guest_of, has_hidden_copy, nested, texts_are
from tests.trees import texts, write


def project(ann: Device, **files: str):
    (top := ann.root / "project").mkdir()
    for name, text in files.items():
        (path := top / name.replace("__", "/")).parent.mkdir(exist_ok=True)
        path.write_text(text)
    return top


def assert_sound(*devices: Device) -> None:
    for device in devices:
        assert device.client.fsck().clean


def test_a_guest_gets_the_present_and_what_follows_and_nothing_else(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    top = project(ann, plan="one\n", src__main="code\n", fired="SECRET-PAST " * 999)
    (ann.root / "diary").write_text("SECRET-OUTSIDE " * 999)
    (top / "large").write_bytes(large := os.urandom(300_000))
    before = ann.sync()
    (top / "fired").unlink()
    printed = ann.ctl("share", top)
    gus = fleet.device("gus").join(printed.stdout).mount()
    assert len(printed.stdout.splitlines()) == 1
    gus.sync()
    assert sorted(os.listdir(gus.root)) == ["large", "plan", "src"] and (gus.root / "large").read_bytes() == large
    past = run("grep", "-r", "SECRET", *(gus.root / ".snapshots" / str(n) for n in range(gus.sync() + 1)), code=None)
    assert (past.returncode, past.stdout) == (1, "")
    assert (ann.root / f".snapshots/{before}/project/fired").read_text().startswith("SECRET-PAST")

    (gus.root / "large").unlink()
    (gus.root / "src/main").write_text("from gus\n")
    bob.sync()
    (bob.root / "project/plan").write_text("from bob\n")
    expected = {"plan": "from bob\n", "src/main": "from gus\n"}
    texts_are(expected, top, bob.root / "project", gus.root)
    wait_for(lambda: not has_hidden_copy(ann), "the parent to let its copy go")
    settle(ann, bob)
    assert texts(top) == texts(bob.root / "project") == texts(gus.root) == expected
    assert not {"mass_change", "share_waiting", "share_stalled"} & ann.warnings().keys()

    ann.client.restore("", when=str(before))
    ann.restart()
    assert texts(top) == expected
    assert_sound(ann, nested(ann), gus)


def test_edits_of_a_device_that_was_offline_merge_with_the_guests(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    top = project(ann, **{"notes.txt": "a\nb\nc\nd\ne\nf\ng\n"}, old="old", gone="gone", clash="base")
    settle(ann, bob)
    bob.go_offline()
    bob.configure("ignore", ".env")
    there = bob.root / "project"
    (there / "notes.new").write_text("A\nb\nc\nd\ne\nf\ng\n")
    (there / "notes.new").rename(there / "notes.txt")
    (there / "old").rename(there / "renamed")
    (there / "gone").unlink()
    (there / "clash").write_text("bob's")
    (there / ".env").write_text("key")
    gus = guest_of(fleet, ann, "project")
    (gus.root / "notes.txt").write_text("a\nb\nc\nd\ne\nf\nG\n")
    (gus.root / "clash").write_text("gus's")
    gus.sync()
    assert "until all your devices have switched" in ann.refusal("purge", top / "old", "--yes")

    bob.go_online()
    settle(bob, ann)
    gus.sync()
    found = texts(gus.root)
    assert found.pop(next(name for name in found if ".conflict-" in name)) == "bob's"
    assert found == {"notes.txt": "A\nb\nc\nd\ne\nf\nG\n", "renamed": "old", "clash": "gus's"}
    (there / "more").mkdir()
    (there / "more/.env").write_text("other key")
    bob.sync()
    gus.sync()
    assert texts(there) == texts(gus.root) | {".env": "key", "more/.env": "other key"} and texts(top) == texts(gus.root)
    assert not list(gus.root.rglob(".env"))
    assert_sound(bob, nested(bob))


def test_programs_keep_their_directories_and_files_through_both_switches(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    top = project(ann, src__main="one", log="")
    assert not (top / "src/later").exists()
    directory, number = os.open(top / "src", os.O_RDONLY), (top / "src/main").stat().st_ino
    with (top / "log").open("a", buffering=1) as log:
        log.write("before\n")
        gus = guest_of(fleet, ann, "project")
        log.write("shared\n")
        (gus.root / "src/later").write_text("from gus")
        texts_are({"src/main": "one", "src/later": "from gus", "log": "before\nshared\n"}, top, gus.root)
        assert sorted(os.listdir(directory)) == ["later", "main"] and (top / "src/main").stat().st_ino == number
        ann.ctl("unshare", top)
        log.write("after\n")
    os.close(os.open("new", os.O_CREAT | os.O_WRONLY, dir_fd=directory))
    os.close(directory)
    ann.restart()
    assert texts(top) == {"src/main": "one", "src/later": "from gus", "src/new": "", "log": "before\nshared\nafter\n"}
    assert_sound(ann)


def test_an_open_database_holds_the_switch_up_and_its_commits_still_reach_the_guest(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    top = project(ann)

    def rows(path) -> int:
        with closing(sqlite3.connect(path)) as reader:
            return reader.execute("select count(*) from t").fetchone()[0]

    with closing(sqlite3.connect(top / "data.db", isolation_level=None)) as database:
        database.executescript("pragma journal_mode = wal; create table t (n); insert into t values (1)")
        printed = ann.ctl("share", top)
        assert "'data.db' in it is in use" in printed.stderr
        gus = fleet.device("gus").join(printed.stdout).mount()
        (gus.root / "note").write_text("from gus")
        database.execute("insert into t values (2)")
        ann.sync()
        gus.sync()
        assert rows(gus.root / "data.db") == 2 and "share_waiting" in ann.warnings()
    wait_for((top / "note").exists, "the switch")
    assert rows(top / "data.db") == 2 and "share_waiting" not in ann.warnings()


def test_the_directory_moves_and_deleting_it_leaves_the_guests_their_files(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    top, expected = project(ann, plan="one", src__main="code"), {"plan": "one", "src/main": "code"}
    gus = guest_of(fleet, ann, "project")
    settle(ann, bob)
    assert texts(bob.root / "project") == expected
    (ann.root / "work").mkdir()
    top = top.rename(ann.root / "work/renamed")
    settle(ann, bob)
    assert os.listdir(bob.root) == ["work"]
    (gus.root / "plan").write_text("two")
    texts_are(expected := expected | {"plan": "two"}, top, bob.root / "work/renamed")

    with fails_with(errno.ENOTEMPTY):
        top.rmdir()
    with fails_with(errno.EXDEV):
        (top / "plan").rename(ann.root / "plan")
    with fails_with(errno.EXDEV):
        os.link(top / "plan", ann.root / "plan")
    run("cp", top / "plan", ann.root / "copy")
    assert (ann.root / "copy").read_text() == "two"

    for delete in (lambda: run("rm", "-rf", ann.root / "work"), lambda: shutil.rmtree(bob.root / "work/renamed")):
        delete()
        settle(ann, bob)
        gus.sync()
        assert not top.exists() and not (bob.root / "work/renamed").exists() and texts(gus.root) == expected
        assert "still shared with gus" in ann.warnings()["shared_deleted"]
        ann.ctl("restore", "work/renamed")
        settle(ann, bob)
        assert texts(top) == texts(bob.root / "work/renamed") == expected
    assert "shared_deleted" not in ann.warnings()
    (top / "plan").unlink()
    texts_are({"src/main": "code"}, gus.root)
    assert_sound(ann, nested(ann))


def test_a_device_that_deleted_the_directory_unawares_deletes_nothing_of_the_guests(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    ann.client.set_member("cat", voter=False)
    project(ann, plan="one", other="two")
    write(ann.root / "inbox", {"done": "old"})
    settle(ann, bob, cat)
    for device in (bob, cat):
        device.go_offline()
    shutil.rmtree(bob.root / "project")
    (cat.root / "project/plan").write_text("edited")
    (cat.root / "inbox/done").unlink()
    (cat.root / "inbox/next").write_text("new")
    ann.client.call(Share("inbox"))
    gus = guest_of(fleet, ann, "project")
    for device in (bob, cat):
        device.go_online()
        device.sync()
    settle(ann, bob, cat)
    gus.sync()
    assert texts(gus.root)["other"] == "two" and "edited" in texts(gus.root).values()
    texts_are({"next": "new"}, ann.root / "inbox", cat.root / "inbox")  # Deleting its every file is not deleting it.
    assert_sound(gus)


def test_unshare_shuts_guests_out_and_takes_in_what_an_offline_device_wrote(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    top = project(ann, plan="one", src__main="code")
    gus, unused = guest_of(fleet, ann, "project"), ann.client.call(Share("project"))
    rex = fleet.device("rex").join(ann.client.call(Share("project", "reader"))).mount()
    (gus.root / "new").write_text("from gus")
    texts_are({"plan": "one", "src/main": "code", "new": "from gus"}, bob.root / "project", rex.root)
    with fails_with(errno.EROFS):
        (rex.root / "plan").write_text("no")
    with pytest.raises(OceanError, match="admin"):
        gus.client.call(Share("src"))
    settle(ann, bob)
    bob.go_offline()
    (bob.root / "project/new").write_text("from bob")

    ann.client.call(Unshare("project"))
    (top / "plan").write_text("private")
    (top / "src/main").rename(ann.root / "main")
    with pytest.raises(OceanError, match="no longer shared"):
        fleet.device("late").join(unused)
    bob.go_online()
    texts_are({"plan": "private", "new": "from bob"}, top, bob.root / "project")
    settle(ann, bob)
    assert [each.path for each in bob.client.call(ListNested())] == [None] and not ann.client.conflicts()
    kept = texts(gus.root)  # Bob may have met gus before it heard that gus was out.
    assert kept.pop("new") in ("from gus", "from bob") and kept == {"plan": "one", "src/main": "code"}
    assert_sound(ann, bob)

    again = guest_of(fleet, ann, "project", "hal")
    (again.root / "new").write_text("from hal")
    texts_are({"plan": "private", "new": "from hal"}, top, bob.root / "project")


def test_a_path_that_cannot_be_shared_gets_a_sentence_that_says_why(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    top = project(ann, plan="one", inner__file="two")
    os.link(top / "plan", ann.root / "outside")
    (ann.root / "repo/sub").mkdir(parents=True)
    subprocess.run(["git", "init", "-q", ann.root / "repo"], check=True)
    ann.configure("ignore", "build")
    (ann.root / "build").mkdir()
    for path, reason in {
        "project": "'/project/plan' is a hard link to '/outside'",
        "": "the whole folder",
        "outside": "not a directory",
        "absent": "no directory",
        "repo/sub": "part of the git repository '/repo'",
        "build": "is ignored",
    }.items():
        with pytest.raises(OceanError, match=reason):
            ann.client.call(Share(path))
    assert "not a shared directory" in ann.refusal("unshare", top)
    assert not ann.client.call(ListNested())
    ann.client.call(Share("project/inner"))
    assert "is shared already" in ann.refusal("share", top)


def test_an_editor_that_read_a_file_before_the_share_does_not_save_over_a_guests_change(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    top = project(ann, plan="one")
    buffer = (top / "plan").read_text()
    gus = guest_of(fleet, ann, "project")
    (gus.root / "plan").write_text("from gus")
    gus.sync()
    ann.sync()
    (top / "plan").write_text(buffer + " and two")
    assert sorted(texts(top).values()) == ["from gus", "one and two"]


def test_deleting_and_restoring_it_before_all_devices_have_switched_deletes_nothing_of_the_guests(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    top = project(ann, plan="one")
    settle(ann, bob)
    bob.stop()
    gus = guest_of(fleet, ann, "project")
    shutil.rmtree(top)
    ann.sync()
    ann.ctl("restore", top)
    ann.sync()
    gus.sync()
    assert texts(top) == texts(gus.root) == {"plan": "one"}
