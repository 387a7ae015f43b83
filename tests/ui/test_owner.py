"""What the page's token alone cannot do."""

import json
import os
import socket
from contextlib import closing
from http.client import HTTPConnection

from oceanfs.ui.callers import is_from_owner
from oceanfs.ui.endpoints.registry import is_for_owner, load_endpoints

NOBODY = 65534


def socket_of(user):
    """A socket belongs to whoever owns its inode."""
    made = socket.socket()
    os.fchown(made.fileno(), user, -1)
    return made


def post_as(user, page, question, **terms):
    with closing(HTTPConnection("127.0.0.1", page.port)) as connection:
        connection.sock = socket_of(user)
        connection.sock.connect(("127.0.0.1", page.port))
        connection.request("POST", f"/api/{question}", json.dumps(terms), {"Authorization": f"Bearer {page.token}"})
        reply = connection.getresponse()
        return reply.status, reply.read()


def test_another_user_with_the_token_reads_but_admits_nobody_and_gets_no_key(superuser, duo, page, tmp_path):
    assert post_as(NOBODY, page, "overview")[0] == 200
    attempts = {
        "invite": {"role": "admin", "address": "", "dial": ""},
        "revoke": {"device": "bob", "with_keys": True},
        "save_key": {"file": str(tmp_path / "key")},
        "delete_snapshot": {"name": "any"},
        "confirm_losses": {"up_to": 1},
    }
    for question in {*attempts, *filter(is_for_owner, load_endpoints())}:
        status, body = post_as(NOBODY, page, question, **attempts.get(question, {}))
        assert status == 403 and b"Only the user who runs" in body, question
        assert page.request(f"/api/{question}", "{}").status == 403
        assert page.post(question, "{}", Origin="http://127.0.0.1:1").status == 403
    assert not (tmp_path / "key").exists() and len(duo.ann.status().members) == 2


def test_a_caller_that_has_closed_its_socket_is_nobody():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        caller = socket.create_connection(listener.getsockname())
        with caller, listener.accept()[0] as connection:
            assert is_from_owner(connection)
            caller.close()
            assert not is_from_owner(connection)
