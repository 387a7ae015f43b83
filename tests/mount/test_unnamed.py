"""Files made with `O_TMPFILE`."""

import errno
import os
import stat
from pathlib import Path

from testkit.devices import Pair, apart, fails_with, run, wait_for
from tests.trees import give_name, names, unnamed_file


def test_a_file_stays_here_until_it_is_linked_and_is_then_shared_while_still_open(pair: Pair) -> None:
    with unnamed_file(pair.here) as file, unnamed_file(pair.here) as dropped:
        for each in (file, dropped):
            each.write(b"whole")
            os.fsync(each.fileno())
        before = os.fstat(file.fileno())
        pair.settle()
        assert (before.st_nlink, names(pair.here), names(pair.there)) == (0, [], [])
        give_name(file, pair.here / "file")
        wait_for((pair.there / "file").exists, "the linked file")
        assert (pair.there / "file").read_bytes() == b"whole"
        file.write(b" and more")
    pair.settle()
    after = (pair.there / "file").stat()
    assert (after.st_ino, after.st_nlink, names(pair.there)) == (before.st_ino, 1, ["file"])
    assert (pair.there / "file").read_bytes() == b"whole and more"


def test_it_takes_the_umask_or_the_default_acl_of_its_directory(folder: Path) -> None:
    umask = os.umask(0o027)
    try:
        with unnamed_file(folder) as plain:
            run("setfacl", "-m", "d:u:7001:rw,d:o::r", folder)
            with unnamed_file(folder) as inheriting:
                give_name(inheriting, folder / "file")
            assert stat.S_IMODE(os.fstat(plain.fileno()).st_mode) == 0o640
    finally:
        os.umask(umask)
    assert stat.S_IMODE((folder / "file").stat().st_mode) == 0o664
    assert "user:7001:rw-\n" in run("getfacl", "-n", folder / "file").stdout


def test_a_link_that_fails_leaves_the_file_usable(folder: Path) -> None:
    (folder / "taken").touch()
    with unnamed_file(folder) as file, unnamed_file(folder, os.O_EXCL) as never:
        file.write(b"kept")
        for each, name, code in ((file, "taken", errno.EEXIST), (never, "new", errno.ENOENT)):
            with fails_with(code):
                give_name(each, folder / name)
        give_name(file, folder / "new")
    assert (folder / "new").read_bytes() == b"kept"


def test_its_name_decides_whether_it_is_ignored(pair: Pair) -> None:
    pair.ann.configure("ignore", "private")
    (pair.here / "inner/private").mkdir(parents=True)
    for made_in, name in (("", "private"), ("inner/private", "shared")):
        with unnamed_file(pair.here / made_in) as file:
            file.write(b"before ")
            give_name(file, pair.here / name)
            file.write(b"after")
        assert (pair.here / name).read_bytes() == b"before after"
    pair.settle()
    assert names(pair.there) == ["inner", "shared"]
    assert (pair.there / "shared").read_bytes() == b"before after"


def test_replacing_a_file_with_one_is_a_save_that_merges(pair: Pair) -> None:
    (pair.here / "text").write_bytes(b"1\n2\n3\n4\n5\n")
    pair.settle()
    with apart(pair.ann, pair.bob):
        with unnamed_file(pair.here) as file:
            file.write(b"one\n2\n3\n4\n5\n")
            give_name(file, pair.here / "text.new")
        (pair.here / "text.new").rename(pair.here / "text")
        with unnamed_file(pair.there) as file:
            file.write(b"1\n2\n3\n4\nfive\n")
            (pair.there / "text").unlink()
            give_name(file, pair.there / "text")
    pair.settle()
    assert (names(pair.here), (pair.here / "text").read_bytes()) == (["text"], b"one\n2\n3\n4\nfive\n")
