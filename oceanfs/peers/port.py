"""Opens this device's port, and holds the settings that say whom it may talk to."""

import socket
from dataclasses import dataclass
from functools import partial

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.net.address import DEFAULT_PORT, Address, reachable_at
from oceanfs.net.sockets import CannotListen, listen
from oceanfs.peers.network_changes import NetworkChanges
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import first_of


@dataclass(frozen=True, slots=True)
class NetworkSettings:
    """The user's settings for the network."""

    listen: Address | None = None
    offline: bool = False

    def allows(self, address: Address) -> bool:
        """Whether this device may call the address. One that listens on loopback sends nothing anywhere else."""
        return address.is_loopback or self.listen is None or not self.listen.is_loopback


class Port:
    """The socket on which other members call this device. It is open only while someone might.

    The folders that are nested in this one use it too.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._remembered = store, Table(store, "port", int)
        self.changed = Signal()
        self.network = NetworkSettings(offline=True)
        self.listener: socket.socket | None = None
        self.listening: Address | None = None
        self.network_changes = NetworkChanges()
        self.reserved: int | None = None
        """The port to use in place of the default, which is for the user's first folder."""
        self.mapped: Address | None = None
        """Where the router takes calls for this port."""

    def reserve(self, port: int | None) -> None:
        self.reserved = port

    @property
    def is_exposed(self) -> bool:
        """Whether the port is open to other machines."""
        return self.listener is not None and not Address(self.listener.getsockname()[0], 0).is_loopback

    def addresses(self) -> tuple[Address, ...]:
        """Returns where others might call: loopback first, then the nearest."""
        own = () if self.listening is None else reachable_at(self.listening)
        outer = [*([self.mapped] if own and self.mapped else []), *(each for each in own if each.is_public)]
        return tuple(dict.fromkeys((*(each for each in own if not each.is_public), *outer)))

    def note_mapped(self, address: Address | None) -> None:
        if address != self.mapped:
            self.mapped = address
            self.changed.fire()

    def open(self) -> Address:
        if self.listening is None:
            self.listener, self.listening = self._listen(self.network.listen)
            self.changed.fire()
        return self.listening

    def close(self) -> None:
        if self.listener is not None:
            self.listener.close()
        self.listener = self.listening = None
        self.changed.fire()

    async def watch_network(self) -> None:
        """Looks for changes of network while the port is exposed, since none can affect a port that is not."""
        while True:
            await self.changed.until(lambda: self.is_exposed)
            await first_of(self.network_changes.watch, partial(self.changed.until, lambda: not self.is_exposed))

    def _listen(self, setting: Address | None) -> tuple[socket.socket, Address]:
        """With no port set, tries the last one used or the default, and then any, so devices can share a machine."""
        if setting is not None and setting.port:
            return listen(setting), setting
        host, remembered = "" if setting is None else setting.host, self._remembered.get()
        try:
            listener = listen(Address(host, remembered or self.reserved or (DEFAULT_PORT if setting is None else 0)))
        except CannotListen:
            listener = listen(Address(host, 0))
        port = listener.getsockname()[1]
        if port != remembered:
            self._store.write([self._remembered.put(b"", port)])
        return listener, Address(host, port)
