"""The command, the guards and the answers, over HTTP."""

import http.client
import io
import json
import os
import select
import socket
import tarfile

import pytest

from oceanfs import Volume, always
from oceanfs.ui.endpoints.timeline import PAGE_VERSIONS
from oceanfs.ui.texts import COMPARED_BYTES
from testkit.archives import contents_in
from testkit.devices import PATIENCE_S
from tests.ui.pages import Page


def test_the_command_prints_one_address_that_lasts_as_long_as_the_daemon(fleet, tmp_path):
    ann = fleet.device("ann").init()
    (url,) = ann.ctl("ui").stdout.splitlines()
    first = Page(url)
    assert first.request(f"/?token={first.token}").status == 200
    assert first.ask("overview")["verdict"]["title"] == "Your work is on this device only"
    assert not any(first.token.encode() in each for each in contents_in(ann.state))
    assert "--stop" in ann.refusal("ui", "--port", str(first.port ^ 1))

    (opener := tmp_path / "browser").write_text(f'#!/bin/sh\nprintf %s "$1" > {tmp_path}/opened\n')
    opener.chmod(0o700)
    assert ann.ctl("ui", "--open", env={**ann.environment, "BROWSER": str(opener)}).stdout == url + "\n"
    once = (tmp_path / "opened").read_text().partition(str(first.port))[2]
    assert first.token not in once
    assert first.request(once).headers["Location"] == f"/?token={first.token}"
    assert first.request(once).status == 403

    assert ann.json("ui", "--stop") == {"stopped": True}
    with socket.create_server(("127.0.0.1", first.port)):
        assert "in use" in ann.refusal("ui", "--port", str(first.port))
    second = ann.json("ui", "--port", str(first.port))
    assert (second["port"], first.post("overview", "{}").status) == (first.port, 403)

    process = os.pidfd_open(second["pid"])
    ann.kill()
    assert select.select([process], [], [], PATIENCE_S)[0]
    os.close(process)


def test_nothing_is_answered_without_the_token_or_for_another_host_or_origin(duo, page):
    (duo.here / "file").write_text("private")
    download = page.look(f"{duo.here.name}/file")["download"]
    other_file = page.look(duo.here.name)["download"].partition("&")[0]
    refused = [
        page.request("/"),
        page.request("/?token=%C3%A9"),
        page.request("/static/index.html"),
        page.request("/static/../server.py"),
        page.request(f"/api/overview?token={page.token}"),
        page.request("/api/overview", "{}"),
        page.request("/api/overview", "{}", Authorization="Bearer wrong"),
        page.request(f"/?token={page.token}", Host=f"rebound.test:{page.port}"),
        page.post("overview", "{}", Host="127.0.0.1.rebound.test"),
        page.post("overview", "{}", Origin="http://127.0.0.1:1"),
        page.post("overview", "{}", Origin="null"),
        page.post("overview", "{}", Sec_Fetch_Site="same-site"),
        page.request(download, Sec_Fetch_Site="cross-site"),
        page.request(download.partition("&")[0]),
        page.request(f"{other_file}&{download.partition('&')[2]}"),
    ]
    assert [reply.status for reply in refused] == [403] * len(refused)
    assert page.token not in download and page.request(download).body == b"private"
    assert page.post("overview", "{}", Host="localhost:8000", Origin="http://localhost:8000").status == 200
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.2", page.port))


def test_a_bad_question_gets_a_sentence(page):
    bodies = ["", "[", "[]", '{"path": 1}', "[" * 100_000, b"\xff"]
    replies = [page.post("look", body) for body in bodies] + [page.post("answer", "{}")]
    replies.append(page.post("look", "", Content_Length="99999999"))
    assert all(reply.status == 400 and json.loads(reply.body)["error"].endswith(".") for reply in replies)
    terms = {"path": "", "when": None}
    for wrong in ({"path": "a\0"}, {"path": "\ud800"}, {"when": "@never"}, {"when": "99999999"}, {"when": 1}):
        assert "internal" not in page.refusal("look", **terms | wrong)
    assert "internal" not in page.refusal("read_when", typed="\ud800", zone="", offset_min=0)
    terms = {"path": "", "when": None, "order": "name", "descending": False, "words": "", "start": 0, "listing": None}
    for wrong in ({"path": "absent"}, {"order": "colour"}, {"start": -1}, {"words": "\ud800"}):
        assert "internal" not in page.refusal("folder", **terms | wrong)
    assert "one address" in page.refusal("invite", role="writer", address="127.0.0.1:1", dial="127.0.0.1:2")
    assert "There is no" in page.refusal("preview", path="absent", when=None)


def test_a_download_is_an_attachment_with_the_bytes_of_its_version(duo, page):
    name, data = 'a"\r\n\u202e\udcff.html', b"<script>" + os.urandom(3 << 20)
    (duo.here / name).write_bytes(data)
    (duo.here / "sub").mkdir()
    (duo.here / "sub/empty").touch()
    (duo.here / "link").symlink_to("sub")
    os.mkfifo(duo.here / "pipe")
    os.utime(duo.here / name, (-5, -5))
    version, top = duo.ann.sync(), duo.here.name
    (duo.here / name).write_bytes(b"later")

    reply = page.request(page.look(f"{top}/{name}", version)["download"])
    assert reply.body == data
    assert reply.headers["Content-Disposition"] == "attachment; filename*=UTF-8''a%22____.html"
    assert (reply.headers["Content-Type"], reply.headers["X-Content-Type-Options"]) == (
        "application/octet-stream",
        "nosniff",
    )
    assert "sandbox" in reply.headers["Content-Security-Policy"]

    with tarfile.open(fileobj=io.BytesIO(page.request(page.look(top, version)["download"]).body)) as tar:
        assert sorted(tar.getnames()) == [top, *(f"{top}/{each}" for each in (name, "link", "sub", "sub/empty"))]
        assert tar.extractfile(f"{top}/{name}").read() == data
        assert (tar.getmember(f"{top}/link").linkname, tar.getmember(f"{top}/{name}").mtime) == ("sub", -5)


def test_large_and_binary_files_are_described_and_not_compared(duo, page):
    contents = {"large": b"line\n" * COMPARED_BYTES, "binary": b"\0\1", "text": b"a\n", "twin": b"a\n"}
    for name, data in contents.items():
        (duo.here / name).write_bytes(data)

    def place(name):
        return {"path": f"{duo.here.name}/{name}", "when": None}

    outcomes = [page.ask("compare", left=place("text"), right=place(name))["outcome"] for name in (*contents, "", "no")]
    assert outcomes == ["large", "binary", "same", "same", "not files", "text"]
    assert page.ask("preview", **place("binary"))["lines"] is None
    assert page.ask("preview", **place("large")) == {"lines": ["line"] * 2000, "is_cut": True}


def test_a_long_history_comes_by_the_page(duo, page):
    volume, path = Volume(duo.ann.state), f"{duo.here.name}/file"
    made = [volume.commit(always().write(path, b"%d" % each)).version.number for each in range(PAGE_VERSIONS + 3)]
    found, version = [], None
    while not found or version is not None:
        reply = page.ask("log", path=path, version=version)
        assert len(reply["entries"]) <= PAGE_VERSIONS
        found, version = found + [entry["version"] for entry in reply["entries"]], reply["next_version"]
    assert found == made[::-1]


def test_a_time_is_fixed_to_the_state_that_was_shown_even_if_that_is_not_committed(duo):
    page, path = Page.of(duo.bob), f"{duo.here.name}/file"
    duo.bob.go_offline()
    (duo.there / "file").write_text("first")
    seen = page.look(path, "@now")
    (duo.there / "file").write_text("second")
    assert seen["sight"]["version"] is None
    assert page.request(seen["download"]).body == b"first"
    preview = page.ask("restore", path=path, when=seen["when"], token=None)
    assert page.ask("restore", path=path, when=seen["when"], token=preview["token"])["outcome"] == "done"
    assert (duo.there / "file").read_text() == "first"


def test_a_lazy_device_fetches_what_is_asked_for_and_says_when_it_cannot(duo):
    for name in ("near", "far"):
        (duo.here / name).write_bytes(os.urandom(1 << 20))
    duo.settle()
    page = Page.of(duo.bob)
    near, far = (page.look(f"{duo.here.name}/{name}")["download"] for name in ("near", "far"))
    assert page.request(near).body == (duo.here / "near").read_bytes()
    duo.bob.go_offline()
    duo.bob.configure("fetch_timeout", "0.1s")
    try:
        assert "device" in page.refusal("preview", path=f"{duo.here.name}/far", when=None)
        for address in (far, page.look(duo.here.name)["download"]):
            with pytest.raises(http.client.IncompleteRead):
                page.request(address)
    finally:
        duo.bob.configure("fetch_timeout")


def test_a_snapshot_is_still_read_when_its_version_has_been_dropped(duo, page):
    (duo.here / "file").write_text("old")
    version, path = duo.ann.sync(), f"{duo.here.name}/file"
    duo.ann.client.create_snapshot("kept", str(version))
    (duo.here / "file").write_text("new")
    duo.settle()
    oldest = duo.ann.client.drop_history().oldest
    assert page.ask("overview")["overview"]["oldest"] == oldest > version
    assert [page.ask("nearest", version=version, later=later) for later in (False, True)] == [oldest, oldest]
    assert page.request(page.look(path, "kept")["download"]).body == b"old"
