"""`serve`: turning it on and off, TLS, and what outlasts the end of a process or a mount."""

import os
import signal
import socket
import ssl
import stat
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from oceanfs.api.webdav import CreateLink, StartWebdav, StopWebdav, WebdavAccess
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.webdav_certificate import own_certificate
from testkit.devices import ANY_PORT, settle, wait_for
from testkit.webdav import DavClient, serve, server_pid

LARGE = bytes(range(256)) * (96 << 10)


def address_of(access):
    return "127.0.0.1", urlsplit(access.url).port


def test_it_is_off_until_asked_for_and_then_comes_back_until_stopped(fleet):
    ann = fleet.founder()
    assert server_pid(ann) is None and "serve" in ann.refusal("link", "/")
    dav = DavClient.of(access := WebdavAccess(**ann.json("serve", "--listen", ANY_PORT)))
    assert access.url.startswith("http://127.0.0.1:") and ann.client.call(StartWebdav()) == access
    assert access.password.encode() not in Path(f"/proc/{server_pid(ann)}/cmdline").read_bytes()
    assert stat.S_IMODE((ann.state / "webdav.json").stat().st_mode) == 0o600
    dav.put("f", b"first")
    visitor = DavClient(ann.client.call(CreateLink("f", 3600)).url)

    os.kill(first := server_pid(ann), signal.SIGKILL)
    wait_for(lambda: server_pid(ann) not in (None, first), "a new process")
    dav.put("f", b"durable")
    ann.kill()
    wait_for(lambda: is_refused(access), "the server to end with its daemon")
    with socket.create_server(address_of(access)):
        ann.start()
        assert "in use" in wait_for(lambda: ann.warnings().get("webdav"), "the warning")
    wait_for(lambda: "webdav" not in ann.warnings(), "the port to be tried again")
    assert dav.get("f") == visitor.get() == b"durable"

    assert ann.json("serve", "--stop") == {"stopped": True} and is_refused(access)
    ann.stop()
    assert not ann.start().client.call(StopWebdav()) and server_pid(ann) is None


def is_refused(access):
    with socket.socket() as probe:
        return probe.connect_ex(address_of(access)) != 0


def test_off_loopback_it_uses_tls_with_its_own_certificate_or_the_users(fleet, namespaces, tmp_path):
    ann = fleet.founder()
    access = serve(ann, "0.0.0.0:0")
    dav = replace(DavClient.of(access), url="https://{}:{}/".format(*address_of(access)))
    with socket.create_connection(address_of(access)) as stalled:
        stalled.sendall(b"\x16")  # It begins a handshake, and holds up nobody.
        dav.put("f", b"first")
    with pytest.raises(ConnectionError):
        replace(dav, url=dav.url.replace("https", "http")).get("f")
    with pytest.raises(ssl.SSLCertVerificationError):
        replace(dav, certificate=None).get("f")

    users = own_certificate(StateDirectory(tmp_path), ["files.example"])
    with pytest.raises(OceanError, match="not a certificate and its key"):
        ann.client.call(StartWebdav(certificate=users.file, key=users.file))
    assert ann.client.call(StartWebdav()) == access
    renewed = ann.client.call(StartWebdav(None, True, users.file, users.key, new_password=True))
    assert renewed.url == f"https://files.example:{address_of(access)[1]}/"
    old, dav = replace(dav, certificate=users.file), replace(DavClient.of(renewed), url=dav.url)
    assert old.status("GET", "f") == 401
    assert {dav.status(method, "f", b"") for method in ("PUT", "DELETE", "MKCOL", "LOCK", "PROPPATCH", "MOVE")} == {403}
    own_certificate(StateDirectory(tmp_path), ["renewed.example"])
    assert dav.get("f") == b"first"


def test_an_upload_and_a_lock_outlast_the_mount_and_a_lazy_reader_only_reads(fleet):
    ann = fleet.founder().mount()
    dav = DavClient.of(serve(ann))
    assert dav.lock("locked").status == 201
    with closing(dav.begin("PUT", "f", Content_Length=str(len(LARGE) + 1))) as upload:
        upload.send(LARGE)
        ann.client.unmount()
        ann.client.gc()
        upload.send(b"!")
        assert upload.getresponse().status == 201
    ann.mount()
    assert os.system(f"flock -n {ann.root / 'locked'} true") != 0
    bob = fleet.device("bob").join(ann.client.invite("reader"), cache_size="4M")
    settle(ann, bob)
    reader = DavClient.of(serve(bob))
    assert reader.get("f") == LARGE + b"!" and reader.status("PUT", "g", b"") == reader.lock("f").status == 403


def test_an_upload_that_does_not_fit_leaves_the_old_file(cramped):
    dav = DavClient.of(serve(cramped.founder()))
    dav.put("f", b"kept")
    assert dav.status("PUT", "f", os.urandom(32 << 20)) == 507 and dav.get("f") == b"kept"
