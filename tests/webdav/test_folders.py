"""One server for all of a user's folders."""

import re
from dataclasses import replace
from urllib.parse import urlsplit

from oceanfs.api.webdav import CreateLink, StartWebdav, StopWebdav, WebdavAccess
from testkit.devices import ANY_PORT
from testkit.named_folders import named_folders
from testkit.webdav import DavClient, server_pid
from tests.webdav.test_serving import is_refused


def test_folders_share_a_server_but_no_password_and_each_stops_by_itself(fleet):
    home, work, other = named_folders(fleet, "default", "Wörk", "Other")
    first = WebdavAccess(**home.json("serve", "--listen", ANY_PORT))
    own, port = DavClient.of(first), urlsplit(first.url).port
    assert own.status("PROPFIND", ".snapshots/@folders/Wörk", Depth="0") == 401
    assert "--folder default serve" in work.refusal("serve", "--listen", f":{port}")

    second = WebdavAccess(**work.json("serve"))
    dav = DavClient.of(second)
    assert second.url == f"{first.url}.snapshots/@folders/W%C3%B6rk/" and server_pid(work) is None
    assert home.client.call(StartWebdav()) == first and second.also_serves == [str(home.state)]
    assert replace(own, url=dav.url).status("GET") == replace(dav, url=own.url).status("GET") == 401
    assert replace(dav, url=own.url).status("GET", ".snapshots/@folders/Other") == 401

    own.put("Wörk", b"at home")
    dav.put("f", b"at work")
    assert dav.transfer("MOVE", "f", "g") == 201 and (dav.names(), own.names()) == (["g"], ["Wörk"])
    assert dav.get(re.findall(r'href="/\.snapshots/@folders/W%C3%B6rk/(.*?)"', dav.get().decode())[0]) == b"at work"
    assert dav.status("MOVE", "g", Destination=own.url_of("g")) == 502
    assert own.status("COPY", "Wörk", Destination=dav.url_of("g")) == 502
    token = (locked := dav.lock("g")).headers["Lock-Token"].strip("<>")
    assert b"/@folders/W%C3%B6rk/g<" in locked.body and dav.status("PUT", "g", b"") == 423
    dav.put("g", b"edited", If=f"<{dav.url_of('g')}> (<{token}>)")
    own.put("g", b"not locked")
    visitor = DavClient(work.client.call(CreateLink("g", 3600)).url)
    assert visitor.get() == b"edited" and "folders" not in visitor.url

    work.stop()
    assert dav.status("GET", "g") == 503 and own.get("g") == b"not locked"
    work.start()
    assert dav.names() == ["g"]
    assert work.client.call(StartWebdav(read_only=True)).url == second.url
    assert dav.status("PUT", "h", b"") == 403 and own.status("PUT", "h", b"") == 201

    assert "stays on for Wörk" in home.ctl("serve", "--stop").stderr
    home.stop()
    assert "is stopped" in work.warnings()["webdav"]
    home.start().client.call(StopWebdav())
    assert own.status("GET", "g") == 401 and dav.get("g") == visitor.get() == b"edited"
    assert work.client.call(StopWebdav()) and is_refused(first)
    assert server_pid(other) is None
