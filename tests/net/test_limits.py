"""Bandwidth limits: on real TLS connections under a virtual clock, and between real devices."""

import os
import socket
from contextlib import ExitStack, closing

import pytest
import trio

from oceanfs.keys.identity import Identity
from oceanfs.net.channel import Channel, Traffic
from oceanfs.net.messages import Blocks
from oceanfs.net.tls import TlsContexts, TlsStream

RATE = 16 << 10
MESSAGE = Blocks(0, (os.urandom(10 * RATE),), is_last=True)
"""Takes ten seconds."""


@pytest.fixture
def connect():
    """Returns the sending and the receiving end of a new connection."""
    contexts = TlsContexts(Identity.generate())

    async def connect(sender, receiver, *, trusted=True):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            near = TlsStream(socket.create_connection(listener.getsockname()), contexts.client, server=False)
            far = TlsStream(listener.accept()[0], contexts.server, server=True)
        async with trio.open_nursery() as nursery:
            for stream in (near, far):
                nursery.start_soon(stack.enter_context(closing(stream)).handshake)
        ends = Channel(near, sender, dialled=True), Channel(far, receiver, dialled=False)
        for end in ends:
            end.max_frame_bytes = 1 << 20
            if trusted:
                end.trust()
        return ends

    with ExitStack() as stack:
        yield connect


@pytest.fixture(params=["upload", "download"])
def direction(request):
    return request.param


def limit(traffic, direction, bytes_per_s):
    getattr(traffic, direction).bytes_per_s = bytes_per_s


def sides(limited, direction):
    return (limited, Traffic()) if direction == "upload" else (Traffic(), limited)


async def pass_message(sender, receiver):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(sender.send, MESSAGE)
        assert await receiver.receive() == MESSAGE


async def test_connections_share_one_limit_and_none_falls_silent(connect, direction, autojump_clock):
    limit(device := Traffic(), direction, RATE)
    connections = [await connect(*sides(device, direction)) for _ in range(3)]
    async with trio.open_nursery() as nursery:
        for ends in connections:
            nursery.start_soon(pass_message, *ends)
        await trio.sleep(4)  # for the first TLS record, which has the frame's length
        while trio.current_time() < 29:
            assert all(trio.current_time() - receiver.last_bulk_s < 0.5 for _, receiver in connections)
            await trio.sleep(1)
    assert trio.current_time() == pytest.approx(30, abs=0.3)


async def test_idle_time_is_not_saved_up(connect, direction, autojump_clock):
    limit(device := Traffic(), direction, RATE)
    ends = await connect(*sides(device, direction))
    await pass_message(*ends)
    await trio.sleep_until(100)
    await pass_message(*ends)
    assert trio.current_time() == pytest.approx(110, abs=0.2)


@pytest.mark.parametrize(("new_rate", "ends_at_s"), [(0, 2), (4 * RATE, 4), (RATE // 2, 18)])
async def test_a_new_limit_holds_in_the_middle_of_a_frame(connect, direction, autojump_clock, new_rate, ends_at_s):
    limit(device := Traffic(), direction, RATE)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pass_message, *await connect(*sides(device, direction)))
        await trio.sleep(2)
        limit(device, direction, new_rate)
    assert trio.current_time() == pytest.approx(ends_at_s, abs=0.2)


async def test_a_limit_leaves_the_other_direction_alone(connect, direction, autojump_clock):
    limit(device := Traffic(), direction, RATE)
    await pass_message(*await connect(*reversed(sides(device, direction))))
    assert trio.current_time() == 0


async def test_a_stranger_cannot_use_up_the_limit(connect, direction, autojump_clock):
    limit(device := Traffic(), direction, RATE)
    await pass_message(*await connect(*sides(device, direction), trusted=False))
    await pass_message(*await connect(*sides(device, direction)))
    assert trio.current_time() == pytest.approx(10, abs=0.2)


def test_a_lazy_device_reads_a_file_under_both_limits_and_keeps_its_connection(fleet):
    ann, data = fleet.founder().mount(), os.urandom(600_000)
    (ann.root / "file").write_bytes(data)
    bob = fleet.lazy(ann, "bob")
    ann.sync()
    bob.sync()
    ann.configure("upload_limit", "400K")
    bob.configure("download_limit", "300K")
    connections = bob.log().count("disconnected")
    assert (bob.root / "file").read_bytes() == data
    assert bob.log().count("disconnected") == connections
