"""WebDAV beside real mounts on two devices: files, names, history and locks."""

import fcntl
import os
import random
import re
import socket
import stat
import unicodedata
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from testkit.devices import apart, run, wait_for
from testkit.watching import inotifywait, watching
from testkit.webdav import rclone_environment

MANUAL = Path(__file__).parents[2] / "docs/webdav.md"
LINES = b"".join(b"line %d\n" % number for number in range(20))
LARGE = random.Random(0).randbytes(3 << 20)
COMPOSED = "caf\u00e9"
DECOMPOSED = unicodedata.normalize("NFD", COMPOSED)


def contents_in(directory):
    return sorted(each.read_bytes() for each in directory.iterdir())


def is_free(path, kind=fcntl.LOCK_EX):
    with open(path) as file:
        try:
            fcntl.flock(file, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        fcntl.flock(file, fcntl.LOCK_UN)
    return True


def test_litmus_passes_with_no_test_skipped(dav, access, tmp_path):
    report = run("litmus", dav.url, access.user, access.password, cwd=tmp_path).stdout
    assert report.count(" 0 failed. 100.0%") == 5 and "SKIPPED" not in report and "WARNING" not in report, report


def test_rclone_copies_a_tree_and_finds_it_the_same(dav, access, pair, tmp_path):
    (tmp_path / "a b").mkdir()
    for name in ("empty", "a b/100% & more?;#.txt", f"a b/{DECOMPOSED}", "large"):
        (tmp_path / name).write_bytes({"empty": b"", "large": LARGE}.get(name, LINES))
    environment = rclone_environment(dav.url, access.user, access.password)
    run("rclone", "copy", tmp_path, "dav:", env=environment)
    run("rclone", "check", "--download", tmp_path, "dav:", env=environment)
    pair.settle()
    run("diff", "-r", tmp_path, pair.there)


def test_the_mount_shows_each_change_by_the_time_it_is_answered(dav, pair):
    here = pair.here
    assert not (here / "f").exists() and os.listdir(here) == []  # which the kernel caches
    dav.put("f", b"one")
    assert (here / "f").read_bytes() == b"one"
    with open(here / "f", "rb") as reader:
        dav.put("f", b"the second", X_OC_Mtime="1000000000")
        assert (reader.read(), (here / "f").read_bytes()) == (b"one", b"the second")
    assert (here / "f").stat().st_mtime == 10**9
    assert dav.status("MKCOL", "d") == dav.transfer("MOVE", "f", "d/g") == dav.transfer("COPY", "d", "e") == 201
    assert sorted(os.listdir(here)) == ["d", "e"] and not (here / "f").exists()
    assert dav.status("DELETE", "d") == 204
    assert not (here / "d").exists() and (here / "e/g").read_bytes() == b"the second"


def test_a_watcher_of_the_mount_is_told(dav, pair):
    with watching(inotifywait(pair.here), pair.here) as watcher:
        dav.put("f", b"one")
        watcher.until(lambda line: line.endswith("f"))
        dav.transfer("MOVE", "f", "g")
        watcher.until(lambda line: line.startswith("MOVED_TO") and line.endswith("g"))
        dav.status("DELETE", "g")
        watcher.until(lambda line: line.startswith("DELETE") and line.endswith("g"))


@pytest.mark.parametrize(
    ("headers", "sent"),
    [
        ({"Content_Length": str(len(LARGE) + 1)}, LARGE),
        ({"Transfer_Encoding": "chunked"}, b"3\r\nnew\r\n"),
        ({"Transfer_Encoding": "chunked", "X_Expected_Entity_Length": "9"}, b"3\r\nnew\r\n0\r\n\r\n"),
    ],
    ids=["length", "chunks", "finder"],
)
def test_an_upload_that_is_cut_short_changes_nothing(dav, pair, headers, sent):
    dav.put("old", b"old")
    for name in ("old", "new"):
        with closing(dav.begin("PUT", name, **headers)) as upload:
            upload.send(sent)
            assert contents_in(pair.here) == [b"old"]
            upload.sock.shutdown(socket.SHUT_WR)
            assert upload.getresponse().status == 400
    assert dav.names() == ["old"] and contents_in(pair.here) == [b"old"]


def test_an_upload_keeps_the_history_mode_and_attributes_and_merges(dav, pair):
    (file := pair.here / "f.txt").write_bytes(LINES)
    file.chmod(0o750)
    os.setxattr(file, "user.colour", b"red")
    pair.settle()
    with apart(pair.bob):
        (pair.there / "f.txt").write_bytes(LINES + b"bob\n")
        assert dav.ask("PUT", "f.txt", iter([b"phone\n", LINES])).status == 204
    pair.settle()
    assert contents_in(pair.there) == [b"phone\n" + LINES + b"bob\n"] and not pair.conflicts(pair.ann)
    assert (stat.S_IMODE(file.stat().st_mode), os.getxattr(file, "user.colour")) == (0o750, b"red")
    assert len(list(pair.ann.client.log(f"{pair.here.name}/f.txt"))) >= 3


@pytest.mark.parametrize("way", ["put", "move", "delete"])
def test_a_stale_save_keeps_what_the_client_never_read(dav, pair, way):
    dav.put("f", b"first")
    dav.get("f")
    dav.put("f", b"second")
    (pair.here / "f").write_bytes(b"unseen")
    if way == "move":
        dav.put("temporary", b"third")
        assert dav.transfer("MOVE", "temporary", "f") == 204
    else:
        assert way == "put" or dav.status("DELETE", "f") == 204
        dav.put("f", b"third")
    dav.put("f", b"fourth")
    assert contents_in(pair.here) == [b"fourth", b"unseen"] and len(pair.conflicts(pair.ann)) == 1


@pytest.mark.parametrize("way", ["renamed", "cached"])
def test_a_file_that_the_client_renamed_or_had_in_its_cache_counts_as_read(dav, pair, way):
    if way == "renamed":
        dav.put("draft", b"first")
        dav.get("draft")
        assert dav.transfer("MOVE", "draft", "f") == 201
    else:
        assert dav.status("GET", "f", If_None_Match=dav.ask("PUT", "f", b"first").headers["ETag"]) == 304
    (pair.here / "f").write_bytes(b"unseen")
    dav.put("f", b"second")
    assert contents_in(pair.here) == [b"second", b"unseen"]


def test_a_program_on_the_mount_does_not_save_over_an_upload_unseen(dav, pair):
    (file := pair.here / "f").write_bytes(b"first")
    file.read_bytes()
    dav.put("f", b"from the phone")
    file.write_bytes(b"from the editor")
    assert contents_in(pair.here) == [b"from the editor", b"from the phone"]


def test_if_match_holds_until_the_upload_ends(dav, pair):
    tag = dav.ask("PUT", "f", b"first").headers["ETag"]
    assert dav.status("PUT", "f", b"", If_None_Match="*") == dav.status("PUT", "absent", b"", If_Match=tag) == 412
    with closing(dav.begin("PUT", "f", Content_Length=str(8 * len(LARGE) + 1), If_Match=tag)) as upload:
        upload.send(8 * LARGE)  # more than the sockets hold, so the daemon has begun
        (pair.here / "f").write_bytes(b"second")
        upload.send(b"!")
        assert upload.getresponse().status == 412
    assert dav.status("DELETE", "f", If_Match=tag) == 412 and contents_in(pair.here) == [b"second"]


def test_a_download_is_of_one_whole_state(dav, pair):
    (file := pair.here / "f").write_bytes(old := 8 * LARGE)
    pair.ann.sync()
    with closing(dav.begin("GET", "f")) as download, open(file, "r+b", buffering=0) as writer:
        response = download.getresponse()
        writer.truncate(0)
        writer.write(b"half of the new")
        assert dav.ask("GET", "f", Range="bytes=-5").body == old[-5:]
        assert response.read() == old
        assert dav.status("PUT", "f", b"under the writer") == 423
    assert dav.get("f") == b"half of the new"


def test_ranges_and_validators(dav):
    tag = dav.ask("PUT", "f", b"0123456789").headers["ETag"]
    answer = dav.ask("GET", "f", Range="bytes=2-4", If_Range=tag)
    assert (answer.status, answer.body, answer.headers["Content-Range"]) == (206, b"234", "bytes 2-4/10")
    assert dav.ask("GET", "f", Range="bytes=2-4", If_Range='"other"').body == b"0123456789"
    assert (dav.status("GET", "f", Range="bytes=10-"), dav.status("GET", "f", If_None_Match=tag)) == (416, 304)


def test_an_ignored_upload_stays_on_the_device(dav, pair):
    pair.ann.configure("ignore", "*.tmp")
    assert not (pair.here / "a.tmp").exists()
    for name, data in (("a.tmp", b"first"), ("a.tmp", b"local"), ("b.tmp", b"shared")):
        dav.put(name, data)
    assert dav.transfer("MOVE", "b.tmp", "b") == 201
    pair.settle()
    assert (contents_in(pair.here), contents_in(pair.there)) == ([b"local", b"shared"], [b"shared"])
    assert dav.status("DELETE", "a.tmp") == 204 and not (pair.here / "a.tmp").exists()


def test_snapshots_are_there_and_read_only(dav, pair):
    dav.put("f", b"old")
    past = f".snapshots/{pair.ann.sync()}"
    dav.put("f", b"new")
    assert dav.names() == ["f"] and f"{past}/f".removeprefix(".snapshots/") in dav.names(".snapshots", "infinity")
    assert dav.get(f"{past}/f") == b"old"
    refusals = [dav.status("PUT", f"{past}/f", b""), dav.status("MKCOL", ".snapshots/x"), dav.lock(f"{past}/f").status]
    refusals += [dav.status("DELETE", each) for each in (".snapshots", past, f"{past}/f")]
    refusals += [dav.transfer("MOVE", f"{past}/f", "f"), dav.transfer("COPY", "f", f"{past}/g")]
    assert set(refusals) == {403} and dav.get("f") == b"new"
    assert dav.transfer("COPY", f"{past}/f", "f") == 204 and dav.get("f") == b"old"


def test_symlinks_are_followed_only_inside_the_volume(dav, pair, tmp_path):
    (outside := tmp_path / "outside").write_bytes(b"outside")
    (pair.here / "d").mkdir()
    (pair.here / "d/f").write_bytes(b"inside")
    targets = {"absolute": outside, "above": os.path.relpath(outside, pair.here), "loop": "loop", "dangling": "none"}
    for name, target in (targets | {"file": "d/../d/f", "directory": "d", "d/up": ".."}).items():
        (pair.here / name).symlink_to(target)
    os.mkfifo(pair.here / "pipe")
    assert sorted(dav.names(depth="infinity")) == ["d/", "d/f", "directory/", "directory/f", "file"]
    for name in (*targets, "pipe"):
        assert (dav.status("GET", name), dav.status("PUT", name, b"x"), dav.transfer("COPY", name, "c")) == (
            404,
            403,
            404,
        )
    assert dav.transfer("MOVE", "file", "d/f") == dav.transfer("COPY", "d", "directory/inner") == 403
    assert dav.status("DELETE", "directory") == 204
    assert (pair.here / "file").is_symlink() and (pair.here / "d/f").read_bytes() == b"inside"
    assert outside.read_bytes() == b"outside"


def test_nothing_is_changed_through_a_symlink(dav, pair):
    (pair.here / "d/below").mkdir(parents=True)
    (pair.here / "alias").symlink_to("d")
    (pair.here / "file").symlink_to("d/f")
    for name in ("d/f", "other"):
        dav.put(name, b"original")
    statuses = [dav.status("DELETE", name) for name in ("alias/f", "alias/below")]
    statuses += [dav.status("PUT", name, b"stale") for name in ("alias/f", "alias/new", "file")]
    statuses += [dav.transfer("MOVE", "alias/f", "out"), dav.transfer("COPY", "other", "alias/below")]
    assert set(statuses) == {403} and b"/d/f" in dav.ask("DELETE", "alias/f").body
    assert dav.names("alias") == ["below/", "f"] and dav.get("file") == b"original"


def test_rclone_set_up_as_the_manual_says_copies_edits_and_keeps_what_it_cannot_replace(dav, access, pair, tmp_path):
    line = re.search(r"^rclone config create .*", MANUAL.read_text(), re.MULTILINE)[0]
    environment = {"PATH": os.environ["PATH"], "RCLONE_CONFIG": str(tmp_path / "rclone.conf")}
    run(*re.sub(r"https://\S+", dav.url, line).replace("PASSWORD", access.password).split(), env=environment)
    (pair.here / "protected").write_bytes(b"kept")
    (pair.here / "protected").chmod(0o444)
    (pair.here / "edited").write_bytes(b"old")
    (source := tmp_path / "source").mkdir()
    for name in ("protected", "edited"):
        (source / name).write_bytes(b"new")
        os.utime(source / name, (10**9, 10**9))
    assert "write-protected" in run("rclone", "copy", "--retries=1", source, "ocean:", env=environment, code=1).stderr
    assert contents_in(pair.here) == [b"kept", b"new"]


def test_a_time_can_be_set_as_rclone_does_after_a_copy(dav, pair):
    dav.put("f", b"")
    body = b"<propertyupdate xmlns='DAV:'><set><prop><lastmodified>7</lastmodified></prop></set></propertyupdate>"
    assert b"200 OK" in dav.ask("PROPPATCH", "f", body).body and (pair.here / "f").stat().st_mtime == 7


def test_only_the_first_delete_after_a_failed_upload_is_taken_for_rclones_clean_up(dav, pair):
    (rclone := dav.with_headers(User_Agent="rclone/v1.60.1")).put("f", b"old")
    with closing(rclone.begin("PUT", "f", Content_Length=str(9 * len(LARGE)))) as upload:
        upload.send(8 * LARGE)  # more than the sockets hold, so the server has begun
        assert rclone.status("DELETE", "f") == 409 and dav.get("f") == b"old"
    assert rclone.status("DELETE", "f") == 204
    rclone.put("f", b"new")
    assert rclone.status("DELETE", "f") == 204


def test_every_name_is_listed_once_and_can_be_reached(dav, pair):
    names = [b"\xff\xfe", "\uefff\ueffe".encode(), b"a\nb\x01", b"<&>%2F", COMPOSED.encode(), DECOMPOSED.encode()]
    for name in names:
        (pair.here / os.fsdecode(name)).write_bytes(name)
    listed = dav.names()
    assert sorted(map(dav.get, listed)) == sorted(names)
    for name in listed:
        dav.put(name, b"replaced")
    assert sorted(os.listdir(bytes(pair.here))) == sorted(names) and set(contents_in(pair.here)) == {b"replaced"}


def test_a_decomposed_name_is_the_same_file(dav, pair):
    finder, mixed = dav.with_headers(User_Agent="WebDAVFS/3.0.0 (03008000) Darwin/23.0.0"), COMPOSED + DECOMPOSED
    for name in (COMPOSED, mixed):
        (pair.here / name).write_bytes(b"old")
        assert finder.status("PUT", unicodedata.normalize("NFD", name), b"new") == 204
    finder.put(DECOMPOSED + "2", b"new")
    assert finder.transfer("MOVE", DECOMPOSED, COMPOSED) == 403
    assert set(os.listdir(pair.here)) == {COMPOSED, mixed, COMPOSED + "2"} and set(contents_in(pair.here)) == {b"new"}


def test_a_lock_is_the_volumes_flock(dav, pair):
    dav.put("f", b"first")
    pair.settle()
    for mounted in (pair.there / "f", pair.here / "f"):
        with open(mounted) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            assert dav.lock("f").status == 423
            fcntl.flock(file, fcntl.LOCK_UN)
    token = dav.lock("f").headers["Lock-Token"]
    assert not is_free(pair.there / "f") and not is_free(pair.here / "f")
    assert dav.status("PUT", "f", b"without the token") == 423
    dav.put("f", b"second", If=f"({token})")
    pair.settle()
    assert not is_free(pair.there / "f") and not is_free(pair.here / "f")
    dav.put("f", b"third", If=f"({token})")
    assert dav.status("UNLOCK", "f", Lock_Token=token) == 204
    assert run("flock", pair.there / "f", "true").returncode == 0 and (pair.there / "f").read_bytes() == b"third"


def test_a_shared_lock_admits_readers_and_a_forgotten_one_expires(dav, pair):
    dav.put("f", b"")
    pair.settle()
    token = dav.lock("f", "shared").headers["Lock-Token"]
    assert is_free(pair.there / "f", fcntl.LOCK_SH) and not is_free(pair.there / "f")
    assert dav.status("LOCK", "f", If=f"({token})", Timeout="Second-1") == 200
    wait_for(lambda: is_free(pair.there / "f"), "the lock to expire")


def test_what_is_write_protected_stays(dav, pair):
    (pair.here / "f").write_bytes(b"kept")
    (pair.here / "f").chmod(0o444)
    dav.put("g", b"other")
    assert dav.status("PUT", "f", b"") == dav.transfer("MOVE", "g", "f") == 403 and dav.get("f") == b"kept"


def test_bad_requests_are_refused_with_a_sentence(dav, access):
    dav.put("f", b"kept")
    entities = b"<!DOCTYPE a [<!ENTITY b 'c'>]><propfind xmlns='DAV:'><allprop/></propfind>"
    cases = [
        (400, "GET", "../f", None, {}),
        (400, "PUT", "a\0b", b"", {}),
        (400, "PUT", "n" * 256, b"", {}),
        (400, "PUT", "f", b"x", {"Content_Range": "bytes 0-0/4"}),
        (400, "PUT", "f", b"x", {"X_OC_Mtime": "soon"}),
        (400, "PROPFIND", "f", entities, {}),
        (400, "PROPPATCH", "f", b"<a>" * 5000 + b"</a>" * 5000, {}),
        (400, "MOVE", "f", None, {}),
        (405, "PUT", "", LARGE, {}),
        (405, "POST", "f", b"", {}),
        (409, "PUT", "none/f", b"", {}),
        (413, "PROPFIND", "f", LARGE, {}),
        (502, "MOVE", "f", None, {"Destination": "http://elsewhere.invalid/f"}),
    ]
    for status, method, path, body, headers in cases:
        answer = dav.ask(method, path, body, **headers)
        assert (answer.status, answer.body[-2:]) == (status, b".\n"), (method, path, answer)
    assert replace(dav, url=access.url).status("DELETE") == 403 and dav.get("f") == b"kept"


def test_no_web_page_can_use_the_server_or_run_in_it(dav):
    for headers in ({"Host": "rebound.invalid"}, {"Origin": "http://127.0.0.1:1"}, {"Sec_Fetch_Site": "same-site"}):
        assert dav.status("PUT", "f", b"", **headers) == dav.status("GET", **headers) == 403
    assert replace(dav, headers={}).status("OPTIONS") == replace(dav, headers={}).status("PUT", "f", LARGE) == 401
    for name in ("a.html", "a.svg", "a.xml", "a"):
        dav.put(name, b"<script>alert(1)</script>")
        headers = dav.ask("GET", name).headers
        assert (headers["Content-Type"], headers["X-Content-Type-Options"]) == ("application/octet-stream", "nosniff")
        assert (
            headers["Content-Disposition"].startswith("attachment;") and "sandbox" in headers["Content-Security-Policy"]
        )
