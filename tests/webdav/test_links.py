"""Links: what each shows, and all that it must not."""

import os
import re
from contextlib import closing
from dataclasses import replace
from http.client import IncompleteRead

import pytest

from oceanfs.api.webdav import CreateLink, ListLinks, RevokeLink
from oceanfs.errors import Invalid
from testkit.devices import wait_for
from testkit.webdav import DavClient


def test_a_link_from_the_command_line_works_until_it_is_revoked(access, pair):
    (file := pair.here / "a b.txt").write_bytes(b"first")
    visitor = DavClient(url := pair.ann.ctl("link", file, "--expires", "1h").stdout.removesuffix("\n"))
    assert url.startswith(access.url) and pair.here.name not in url and visitor.get() == b"first"
    assert {visitor.status(method, body=b"") for method in ("PUT", "DELETE", "PROPFIND", "LOCK", "COPY")} == {405}
    (listed,) = (each for each in pair.ann.json("link", "list") if each["url"] == url)
    assert listed["path"] == f"{pair.here.name}/a b.txt" and pair.bob.client.call(ListLinks()) == ()
    pair.ann.ctl("link", "revoke", listed["id"])
    assert visitor.status("GET") == 404
    assert "no file or directory" in pair.ann.refusal("link", "absent")


@pytest.mark.parametrize("name", [b"\xff", "\uef80".encode(), b"a?#%2F\n"])
def test_a_file_of_any_name_can_be_linked(share, pair, name):
    (pair.here / os.fsdecode(name)).write_bytes(name)
    assert share(os.fsdecode(name))[1].get() == name


def test_a_link_expires(share, pair):
    link, visitor = share("", duration_s=0.2)
    wait_for(lambda: visitor.status("GET") == 404, "the link to expire")
    assert link not in pair.ann.client.call(ListLinks())


def test_revoking_ends_a_download(share, pair):
    with open(pair.here / "f", "wb") as file:
        file.truncate(256 << 20)
    pair.ann.sync()
    link, visitor = share("f")
    with closing(visitor.begin("GET", "")) as download:
        response = download.getresponse()
        pair.ann.client.call(RevokeLink(link.url))
        with pytest.raises(IncompleteRead):
            response.read()


def test_a_directory_shows_nothing_outside_it_and_no_history(share, pair):
    (top := pair.here / "top").mkdir()
    (pair.here / "secret").write_bytes(b"secret")
    (top / "f").write_bytes(b"old")
    version = pair.ann.sync()
    (top / "f").write_bytes(b"new")
    hidden = {"out": "../secret", "parent": "..", "back": "../top/f", "past": f".snapshots/{version}/f"}
    for name, target in (hidden | {"alias": "f"}).items():
        (top / name).symlink_to(target)
    pair.ann.sync()
    _, visitor = share("top")
    page = visitor.get().decode()
    assert re.findall(r'href="[^"]*/([^"]*)"', page) == ["alias", "f"] and pair.here.name not in page
    assert visitor.get("alias") == b"new"
    answers = [visitor.ask("GET", each) for each in (*hidden, "parent/secret", ".snapshots", f".snapshots/{version}/f")]
    answers.append(replace(visitor, url=re.sub("~.{8}", "~00000000", visitor.url)).ask("GET"))
    assert {(each.status, each.body) for each in answers} == {(404, visitor.ask("GET", "absent").body)}
    assert visitor.status("GET", "../secret") == 400
    with pytest.raises(Invalid, match="only the present"):
        pair.ann.client.call(CreateLink(f"{pair.here.name}/.snapshots/{version}", 60))


def test_a_link_follows_saves_and_nothing_else(share, dav, pair):
    (file := pair.here / "f").write_bytes(b"first")
    _, visitor = share("f")
    dav.put("f", b"uploaded")
    assert visitor.get() == b"uploaded" and visitor.status("GET", "/x") == 404
    (pair.here / "f.new").write_bytes(b"saved")
    os.rename(pair.here / "f.new", file)
    assert visitor.get() == b"saved"
    file.rename(pair.here / "private")
    assert visitor.status("GET") == 404
    file.write_bytes(b"another file")
    assert visitor.status("GET") == 404


def test_a_new_file_of_the_same_name_is_not_linked(share, dav, pair):
    for name in ("here", "there", "dav"):
        dav.put(name, b"linked")
    (pair.here / "directory").mkdir()
    visitors = [share(name)[1] for name in ("here", "there", "dav", "directory")]
    pair.settle()
    (pair.here / "here").unlink()
    (pair.here / "here").write_bytes(b"secret")
    dav.status("DELETE", "dav")
    dav.put("dav", b"secret")
    (pair.here / "directory").rename(pair.here / "moved")
    (pair.here / "directory").mkdir()
    (pair.there / "there").unlink()
    pair.settle()
    (pair.there / "there").write_bytes(b"secret")
    pair.settle()
    assert [visitor.status("GET") for visitor in visitors] == [404] * 4


def test_names_and_contents_stay_text(share, pair):
    name = '"><img src=x onerror=alert(1)>\r\nSet-Cookie: a\u202e.html'
    (pair.here / name).write_bytes(b"<script>alert(1)</script>")
    _, visitor = share("")
    page, file = visitor.ask("GET"), visitor.ask("GET", name)
    assert b"<img" not in page.body and b"&lt;img" in page.body and "\u202e".encode() not in page.body
    assert page.headers["Content-Security-Policy"].startswith("default-src 'none'")
    assert (file.headers["Content-Type"], file.headers["Set-Cookie"]) == ("application/octet-stream", None)
    assert page.headers["Referrer-Policy"] == "no-referrer"
