"""Callers that speak the protocol to a test's own daemon, as a member or as a stranger, and say what the test likes."""

import os
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress

import trio

from oceanfs.blocks.store import Store
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import Identity
from oceanfs.net.address import Address
from oceanfs.net.channel import Channel, Endpoint
from oceanfs.net.messages import Confirmed, Hello, Message
from oceanfs.net.sockets import Disconnected, connect
from oceanfs.statedir import enrolment
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from testkit.devices import ANY_PORT, PATIENCE_S, Device


def enrol(device: Device, token: str) -> None:
    """Makes it a member, and starts no daemon."""
    enrolment.join(StateDirectory(device.state), token, device.name, ANY_PORT, lazy=False, cache_size=None)


def identity_of(device: Device) -> Identity:
    return load_identity(StateDirectory(device.state).key_file)


@contextmanager
def store_of(stopped: Device) -> Iterator[Store]:
    with closing(Store(StateDirectory(stopped.state).store)) as store:
        yield store


def hello_to(device: Device) -> Hello:
    """From one that is exactly as far as the device."""
    report = device.status()
    return Hello(report.version, time.time_ns(), None, os.urandom(16), None, bytes.fromhex(report.vguid))


@asynccontextmanager
async def calling(device: Device, identity: Identity) -> AsyncIterator[Channel]:
    """Ends quietly when the device drops the connection."""
    report = device.status()
    endpoint = Endpoint(identity, Aguid(bytes.fromhex(report.volume)))
    with suppress(Disconnected), trio.fail_after(PATIENCE_S):
        async with endpoint.channel(await connect(Address.parse(report.listening)), dialled=True) as channel:
            yield channel


def is_confirmation(message: Message) -> bool:
    return isinstance(message, Confirmed)


def answers_until_dropped(
    device: Device, identity: Identity, *sent: object, or_until: Callable[[Message], bool] = lambda _: False
) -> list:
    """Bytes are sent as they are."""
    answers = []

    async def converse() -> None:
        async with calling(device, identity) as channel:
            for each in sent:
                await (channel.stream.send(each) if isinstance(each, bytes) else channel.send(each))
            while not (answers and or_until(answers[-1])):
                answers.append(await channel.receive())

    trio.run(converse)
    return answers
