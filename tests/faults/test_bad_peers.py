"""Whatever comes over a connection, or goes wrong in a background task, the mount stays up."""

import os
import socket

import pytest
import trio

from oceanfs.blocks.names import Bguid
from oceanfs.keys.identity import Identity
from oceanfs.net.address import Address
from oceanfs.net.messages import Blocks, Challenge, Unrecognised, WantBlocks
from oceanfs.runtime.tasks import supervise
from oceanfs.statedir.key_file import load_identity
from testkit.devices import Fleet, settle, wait_for
from tests.trees import texts
from tests.trust.callers import answers_until_dropped, hello_to

NONSENSE = {
    "a frame over the limit": b"\xff\xff\xff\xff",
    "no message": b"\0\0\0\3abc",
    "a newer format": b"\0\0\0\2\x09\x90",
    "an unknown kind": b"\0\0\0\4\1\x92\x63\x90",
    "a message out of turn": Challenge(bytes(32)),
    "blocks that nobody asked for": Blocks(7, (b"junk",), True),
}


def test_nonsense_ends_only_its_own_connection(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    pid, address = ann.status().pid, Address.parse(ann.status().listening)
    for junk in (b"GET / HTTP/1.1\r\n\r\n", os.urandom(5000), b""):
        with socket.create_connection((address.host, address.port)) as plain:
            plain.sendall(junk)
    settle(ann, bob)
    bob.stop()
    for nonsense in NONSENSE.values():
        answers_until_dropped(ann, load_identity(bob.state / "device.key"), hello_to(ann), nonsense)
    log = ann.state / "daemon.log"  # written just after the connection has closed
    wait_for(lambda: log.read_text().count("connection dropped") == len(NONSENSE), "each to be logged")
    (ann.root / "file").write_text("unharmed")
    settle(ann, bob.mount())
    assert (texts(bob.root), ann.status().pid) == ({"file": "unharmed"}, pid)


def test_a_stranger_gets_no_block(fleet: Fleet) -> None:
    ann, _ = fleet.mounted("ann", "bob")
    answers = answers_until_dropped(ann, Identity.generate(), hello_to(ann), WantBlocks(0, (Bguid(bytes(32)),), True))
    assert [type(answer) for answer in answers] == [Unrecognised]


async def test_a_background_task_that_fails_is_logged_and_started_again(
    autojump_clock: object, caplog: pytest.LogCaptureFixture
) -> None:
    runs = []

    async def task() -> None:
        runs.append(trio.current_time())
        if len(runs) < 3:
            raise KeyError("a bug")
        scope.cancel()

    with trio.CancelScope() as scope:
        await supervise("the task", task)
    assert len(runs) == 3
    assert caplog.text.count("the task failed") == 2
