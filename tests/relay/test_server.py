"""The relay and its lines, in one process, on loopback."""

import os
import socket
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace
from unittest.mock import AsyncMock

import pytest
import trio
import trio.lowlevel

from oceanfs.history.relay_address import RelayAddress
from oceanfs.keys.identity import Identity
from oceanfs.net.address import Address
from oceanfs.net.sockets import Disconnected, connect, listen
from oceanfs.net.tls import TlsStream, client_context
from oceanfs.relay import line, server, splicer
from oceanfs.relay.line import NotAtRelay, open_line, take_call
from oceanfs.relay.names import name_for, ticket_for
from oceanfs.relay.protocol import CallPlaced, LineOpened, OpenLine, PlaceCall, receive_frame, send_frame
from oceanfs.relay.server import RelayLimits, RelayServer, secret_of

ANN, BOB = b"a" * 32, b"b" * 32


@asynccontextmanager
async def running(connections=100, bytes_per_s=0):
    identity = Identity.generate()
    with listen(Address("127.0.0.1", 0)) as listener:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(RelayServer(identity, RelayLimits(connections, bytes_per_s)).run, listener)
            yield RelayAddress("127.0.0.1", listener.getsockname()[1], identity.id, secret_of(identity))
            nursery.cancel_scope.cancel()


@asynccontextmanager
async def call_between(relay):
    """Yields both ends of a call, as trio's streams."""
    ends = []

    async def keep(make, *arguments):
        ends.append(trio.SocketStream(trio.socket.from_stdlib_socket(await make(*arguments))))

    async with (
        trio.open_nursery() as nursery,
        open_line(relay, ANN) as ann,
        open_line(relay, BOB, lambda call: nursery.start_soon(keep, take_call, relay, call)),
    ):
        await keep(ann.call, name_for(BOB))
    async with ends[0], ends[1]:
        yield ends


async def all_of(stream):
    return b"".join([piece async for piece in stream])


async def send_and_end(stream, data):
    await stream.send_all(data)
    await stream.send_eof()


async def refusal(relay, ticket=ANN):
    with pytest.raises(Disconnected) as raised:
        async with open_line(relay, ticket):
            pass
    return str(raised.value)


async def bare(relay):
    stream = TlsStream(await connect(Address(relay.host, relay.port)), client_context(), server=False)
    await stream.handshake()
    return stream


async def test_a_call_carries_both_directions_whole_and_outlasts_the_lines():
    there, back = os.urandom(8 << 20), os.urandom(3 << 20)
    async with running() as relay, call_between(relay) as (one, other), trio.open_nursery() as nursery:
        nursery.start_soon(send_and_end, one, there)
        nursery.start_soon(send_and_end, other, back)
        assert (await all_of(other), await all_of(one)) == (there, back)


async def test_it_serves_only_holders_of_its_address_and_an_impostor_is_not_told_the_secret():
    async with running() as relay, running() as impostor:
        assert "does not accept the secret" in await refusal(replace(relay, secret=bytes(16)))
        assert "does not have the key" in await refusal(replace(relay, port=impostor.port))
        with pytest.raises(Disconnected, match="secret"):
            await take_call(replace(relay, secret=bytes(16)), bytes(16))
        with pytest.raises(Disconnected, match="lapsed"):
            await take_call(relay, bytes(16))


async def test_a_name_belongs_to_one_device_of_one_volume_and_knowing_it_does_not_take_it():
    async with running() as relay, running() as other_relay:
        ticket = ticket_for(relay, b"1" * 32, ANN)
        others = ticket_for(relay, b"2" * 32, ANN), ticket_for(relay, b"1" * 32, BOB)
        assert len({ticket, *others, ticket_for(other_relay, b"1" * 32, ANN)}) == 4
        async with open_line(relay, name_for(ticket)), open_line(relay, others[0]) as caller:
            with pytest.raises(NotAtRelay):
                await caller.call(name_for(ticket))


async def test_a_full_relay_says_so_but_takes_back_a_device_that_has_moved():
    async with running(connections=2) as relay, open_line(relay, ANN) as old, open_line(relay, BOB):
        assert "as many connections" in await refusal(relay, b"c" * 32)
        async with open_line(relay, ANN) as new:
            await old.until_lost()
            assert new.failure is None
        with pytest.raises(Disconnected, match="closed"):
            await old.call(name_for(BOB))


async def test_idle_connections_and_nonsense_do_not_keep_a_device_out(monkeypatch, caplog):
    monkeypatch.setattr(server, "MAX_UNPROVEN", 4)
    async with running() as relay, AsyncExitStack() as stack:
        idle = [stack.enter_context(closing(await bare(relay))) for _ in range(8)]
        for stream, nonsense in zip(idle[5:], (b"\xff\xff", b"\0\3abc", b"\0\0"), strict=True):
            await stream.send(nonsense)
        for stream in (*idle[:4], *idle[5:]):
            with pytest.raises(Disconnected):
                await stream.receive(1)
        async with call_between(relay) as (one, other):
            await send_and_end(one, b"hello")
            assert await all_of(other) == b"hello"
    assert not caplog.records


async def test_only_so_many_calls_may_wait_for_one_device():
    async with running() as relay, open_line(relay, BOB):
        with closing(await bare(relay)) as stream:
            await send_frame(stream, OpenLine(relay.secret, ANN))
            assert isinstance(await receive_frame(stream), LineOpened)
            for number in range(server.MAX_RINGING + 1):
                await send_frame(stream, PlaceCall(call := number.to_bytes(16), name_for(BOB)))
                assert await receive_frame(stream) == CallPlaced(call, number < server.MAX_RINGING)


async def test_an_end_that_does_not_read_holds_up_its_partner_until_the_call_is_dropped_as_idle(monkeypatch):
    monkeypatch.setattr(splicer, "IDLE_S", 0.3)
    async with running() as relay, call_between(relay) as (one, other):
        other.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        with pytest.raises(trio.BrokenResourceError):
            await one.send_all(bytes(128 << 20))


async def test_calls_share_the_rate():
    async with running(bytes_per_s=1 << 20) as relay, call_between(relay) as first, call_between(relay) as second:
        began_s = trio.current_time()
        async with trio.open_nursery() as nursery:
            for one, other in (first, second):
                nursery.start_soon(send_and_end, one, bytes(256 << 10))
                nursery.start_soon(all_of, other)
        assert trio.current_time() - began_s > 0.4


async def test_a_silent_line_is_dropped_by_the_relay_and_by_the_device(monkeypatch):
    monkeypatch.setattr(server, "SILENT_LINE_S", 0.05)
    async with running() as relay, open_line(relay, ANN) as ann:
        await ann.until_lost()
        assert "closed" in str(ann.failure)
    monkeypatch.undo()
    async with running() as relay, open_line(relay, ANN) as ann:
        monkeypatch.setattr(server, "send_frame", AsyncMock())
        monkeypatch.setattr(line, "PING_S", 0.01)
        monkeypatch.setattr(line, "ANSWER_S", 0.01)
        await ann.until_lost()
        assert "does not answer" in str(ann.failure)
