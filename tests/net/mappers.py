"""Runs a `PortMapper` on a test host, with no daemon around it."""

import socket
from contextlib import asynccontextmanager, closing

import trio

from oceanfs.blocks.store import Store
from oceanfs.keys.identity import Identity, Seed
from oceanfs.peers.port import NetworkSettings, Port
from oceanfs.peers.port_mapper import PortMapper
from testkit.devices import PATIENCE_S

IDENTITY = Identity(Seed(bytes(32)))


@asynccontextmanager
async def mapping(directory, listen=None):
    """Yields the port and its mapper. The caller has entered the host."""
    directory.mkdir(exist_ok=True)
    with closing(Store(directory / "store")) as store, closing(Port(store)) as port, trio.fail_after(PATIENCE_S):
        port.network = NetworkSettings(listen)
        port.open()
        (mapper := PortMapper(IDENTITY, port)).enable(True)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(mapper.run_ipv4)
            nursery.start_soon(mapper.run_ipv6)
            yield port, mapper
            nursery.cancel_scope.cancel()


async def eventually(condition):
    while not (value := condition()):  # noqa: ASYNC110 (some conditions are about the kernel)
        await trio.sleep(0.01)
    return value


async def outcome(mapper):
    await eventually(lambda: mapper.ipv4 and (mapper.ipv4.address or mapper.ipv4.failure))
    return mapper.ipv4


def call(caller, address):
    with caller.entered():
        socket.create_connection((address.host, address.port), timeout=PATIENCE_S).close()
