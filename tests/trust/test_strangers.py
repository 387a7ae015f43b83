"""A stranger on the port gets nothing and costs little. The daemon runs with little memory to spare."""

import os
import re
import resource
import select
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import trio

from oceanfs.connections.stranger_limits import BURST_CALLS, CALLS_PER_S, MAX_STRANGERS
from oceanfs.encoding.records import encode
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import sign
from oceanfs.net.address import Address
from oceanfs.net.channel import (
    HANDSHAKE_TIMEOUT_S,
    MAX_HANDSHAKE_FRAME_BYTES,
    MAX_STRANGER_FRAME_BYTES,
    Channel,
    Endpoint,
    Traffic,
)
from oceanfs.net.messages import (
    Claim,
    Confirm,
    Confirmed,
    DivergentHistory,
    HeartbeatRequest,
    Probe,
    Proof,
    Refusal,
    Unrecognised,
    WantBlocks,
)
from oceanfs.net.sockets import Disconnected, connect
from oceanfs.net.tls import TlsContexts, TlsStream
from testkit.devices import Device, Fleet, settle, wait_for
from tests.trees import texts
from tests.trust.callers import answers_until_dropped, calling, hello_to, identity_of, is_confirmation

SPARE_MEMORY_BYTES = 256 << 20
ROOM = MAX_STRANGER_FRAME_BYTES - 16
COSTLY = {
    "deep nesting": b"\x91" * ROOM,
    "nested claims of length": b"\xdc\xff\xff" * (ROOM // 3),
    "a claim of four billion items": b"\xdd\xff\xff\xff\xff",
    "a million maps": b"\xdd" + ROOM.to_bytes(4) + b"\x80" * ROOM,
    "an address to fill the log": encode((3, (0, 0, ("!" * (ROOM - 99), 1), bytes(16), None, bytes(32))))[1:],
}


def framed(packed: bytes) -> bytes:
    return (len(packed) + 1).to_bytes(4) + b"\1" + packed


def address_of(device: Device) -> Address:
    return Address.parse(device.status().listening)


@pytest.fixture(scope="module")
def _capped(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("strangers"))) as fleet:
        ann, _ = fleet.mounted("ann", "bob")
        settle(*fleet.devices)
        used_kib = int(re.search(r"VmData:\s*(\d+)", Path(f"/proc/{ann.pid()}/status").read_text())[1])
        resource.prlimit(ann.pid(), resource.RLIMIT_DATA, [(used_kib << 10) + SPARE_MEMORY_BYTES] * 2)
        yield fleet


@pytest.fixture
def both(_capped: Fleet) -> Iterator[list[Device]]:
    """Afterwards the same daemon still works, and has logged next to nothing."""
    ann, bob = _capped.devices
    with _capped.watched():
        pid, log_length = ann.pid(), len(ann.log())
        yield _capped.devices
        (ann.root / "file").write_text(text := os.urandom(8).hex())
        settle(ann, bob)
        assert (texts(bob.root), ann.pid()) == ({"file": text}, pid)
        assert len(ann.log()) - log_length < 1000


def test_no_request_is_answered(both) -> None:
    ann, stranger = both[0], Identity.generate()
    requests = WantBlocks(0, (bytes(32),), True), Probe(), Unrecognised(0), DivergentHistory(()), Confirm(1)
    for request in (*requests, HeartbeatRequest(identity_of(ann).id, 1, stranger.id, bytes(16))):
        for sent in ([request], [hello_to(ann), request]):
            assert [type(each) for each in answers_until_dropped(ann, stranger, *sent)] == [Unrecognised]


async def test_a_members_name_is_no_use_without_its_key_or_from_another_session(both) -> None:
    ann, bob = both
    volume, stranger, member = bytes.fromhex(ann.status().volume), Identity.generate(), identity_of(bob)
    for signer, changes in ((stranger, {}), (member, {"nonce": bytes(32)}), (member, {"server": stranger.id})):
        with closing(TlsStream(await connect(address_of(ann)), TlsContexts(stranger).client, server=False)) as stream:
            await stream.handshake()
            channel = Channel(stream, Traffic(), dialled=True)
            true = {"server": stream.server_id(), "nonce": (await channel.receive()).nonce}
            await channel.send(Proof(sign(signer, Claim(volume, member.id, **true | changes))))
            with pytest.raises(Disconnected):
                await channel.receive()


async def test_one_that_does_not_know_the_volume_learns_only_that(both) -> None:
    endpoint = Endpoint(Identity.generate(), Aguid(bytes(32)))
    async with endpoint.channel(await connect(address_of(both[0])), dialled=True) as channel:
        assert await channel.receive() == Refusal("it serves another volume")


def test_a_frame_over_the_limit_is_refused_on_its_length_alone(both) -> None:
    ann, started_s = both[0], time.monotonic()
    answers_until_dropped(ann, Identity.generate(), (MAX_HANDSHAKE_FRAME_BYTES + 1).to_bytes(4))
    answers_until_dropped(ann, Identity.generate(), hello_to(ann), (MAX_STRANGER_FRAME_BYTES + 1).to_bytes(4))
    assert time.monotonic() - started_s < HANDSHAKE_TIMEOUT_S


async def test_as_many_costly_frames_at_once_as_are_let_in_fit_the_memory(both) -> None:
    ann, frames = both[0], [framed(packed) for packed in COSTLY.values()]
    hello, ready, all_ready = hello_to(ann), [], trio.Event()

    async def press(frame: bytes) -> None:
        async with calling(ann, Identity.generate()) as channel:
            await channel.send(hello)
            await channel.stream.send(frame[:-1])
            ready.append(await channel.receive())
            if len(ready) == MAX_STRANGERS:
                all_ready.set()
            await all_ready.wait()
            await channel.stream.send(frame[-1:])
            ready.append(await channel.receive())

    async with trio.open_nursery() as nursery:
        for number in range(MAX_STRANGERS):
            nursery.start_soon(press, frames[number % len(frames)])
    assert [type(answer) for answer in ready] == [Unrecognised] * MAX_STRANGERS


def test_idle_connections_are_bounded_and_paced_and_keep_no_member_out(both) -> None:
    ann, bob = both
    address, count, started_s = address_of(ann), 3 * MAX_STRANGERS, time.monotonic()
    bob.go_offline()
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection((address.host, address.port))) for _ in range(count)]
        wait_for(lambda: len(select.select(idle, [], [], 0)[0]) >= count - MAX_STRANGERS, "the oldest to be dropped")
        assert time.monotonic() - started_s >= (count - BURST_CALLS - 2) / CALLS_PER_S
        answers = answers_until_dropped(ann, identity_of(bob), hello_to(ann), Confirm(1), or_until=is_confirmation)
        assert answers[-1] == Confirmed(1)
        assert len(select.select(idle, [], [], 0)[0]) < count, "it got in only once they had timed out"
    bob.go_online()
