"""invite and join: a refusal is one sentence, and changes nothing."""

import signal
import socket
import subprocess
import textwrap
import time

import pytest

from oceanfs.ledger.token import parse_token
from testkit.devices import ANY_PORT, PATIENCE_S, Device, Fleet, free_address, wait_for, wait_until_connected
from tests.trees import names


def refused_join(device: Device, token: str, *options: str) -> str:
    sentence = device.refusal("join", token, "--listen", ANY_PORT, *options)
    assert names(device.home) == []
    return sentence


def test_a_token_works_once_even_when_pasted_in_pieces(fleet: Fleet) -> None:
    ann, bob, cat = fleet.founder(), fleet.device("bob"), fleet.device("cat")
    token = ann.ctl("invite").stdout
    assert token.endswith("\n") and token[:-1].isalnum()
    first, second, *rest = textwrap.wrap(token, 70)
    result = bob.ctl("join", f" '{first}\r\n{second}", *rest, "'", "--listen", ANY_PORT, "--name", "bob")
    assert (result.stdout, bob.connected()) == ("", {"ann"})
    assert "already been used" in refused_join(cat, token)
    assert "already holds a volume" in (refusal := bob.refusal("join", token)) and "If `mount` made" in refusal
    assert len(ann.status().members) == 2


def test_a_token_outlasts_every_refusal_that_is_not_about_the_token(fleet: Fleet) -> None:
    ann, bob = fleet.founder(), fleet.device("bob")
    token = ann.client.invite()
    assert "mistyped" in refused_join(bob, token[:50] + token[51:])
    assert "not a token" in refused_join(bob, "TOKEN")
    assert "already has a device named ann" in refused_join(bob, token, "--name", "ann")
    assert "name" in refused_join(bob, token, "--name", "a/b")
    assert "already in use" in refused_join(bob, token, "--listen", str(ann.status().listening))
    assert "not an address" in refused_join(bob, token, "--listen", "127.0.0.1:99999")
    ann.stop()
    assert "Cannot reach" in refused_join(bob, token)
    assert ann.start().status().version == 0
    assert bob.join(token).status().volume == ann.status().volume


def test_an_expired_token_is_refused_whether_or_not_the_port_is_still_open(fleet: Fleet) -> None:
    ann, bob = fleet.founder(), fleet.device("bob")
    token = ann.ctl("invite", "--expires", "1s").stdout
    wait_for(lambda: ann.status().listening is None, "the port to close")
    assert time.time() >= parse_token(token).invitation.body.expires_s
    assert "expired" in refused_join(bob, token)
    ann.client.invite()
    assert "expired" in refused_join(bob, token)


def test_an_address_where_something_else_answers_is_refused(fleet: Fleet) -> None:
    ann, other, bob = fleet.founder(), fleet.founder("other"), fleet.device("bob")
    other.client.invite()
    assert "another volume" in refused_join(bob, ann.client.invite(address=other.status().listening))
    assert len(other.status().members) == 1


def test_a_join_with_too_few_voters_online_says_so_and_can_be_repeated(fleet: Fleet) -> None:
    ann = fleet.founder()
    bob, cat = fleet.invited(ann, "bob"), fleet.device("cat")
    token = ann.client.invite(address=bob.status().listening)
    ann.stop()
    assert "Too few" in refused_join(cat, token)
    wait_until_connected(ann.start(), bob)
    assert len(cat.join(token).status().members) == 3


def test_a_join_that_is_interrupted_while_it_waits_for_an_answer_leaves_nothing(fleet: Fleet) -> None:
    ann, bob = fleet.founder(), fleet.device("bob")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(PATIENCE_S)
        token = ann.client.invite(address=f"127.0.0.1:{silent.getsockname()[1]}")
        command = bob.command("join", token, "--listen", ANY_PORT)
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process, silent.accept()[0] as call:
            call.recv(1)
            process.send_signal(signal.SIGINT)
            remarks = process.communicate()[1]
    assert (process.returncode, names(bob.home)) == (1, [])
    assert remarks.startswith("Interrupted. Run the same command again")


def test_an_invitation_that_could_not_be_used_is_not_made(fleet: Fleet) -> None:
    address = free_address()
    ann = fleet.device("ann").init(address).start()
    with socket.create_server(("127.0.0.1", int(address.split(":")[1]))):
        assert "already in use" in ann.refusal("invite")
    assert "Nobody can call" in ann.refusal("invite", "--address", ANY_PORT)
    assert "a year" in ann.refusal("invite", "--expires", "100w")
    ann.go_offline()
    assert "offline" in ann.refusal("invite")
    ann.go_online()
    assert ann.status().listening is None


@pytest.mark.parametrize(
    "options", [("--expires", "soon"), ("--role", "king"), ("--address", "127.0.0.1:1", "--dial", "127.0.0.1:1")]
)
def test_wrong_options_are_wrong_usage(solo: Device, options: tuple[str, ...]) -> None:
    result = solo.ctl("invite", *options, code=2)
    assert result.stdout == "" and options[0] in result.stderr.splitlines()[-1]
