"""This device's port."""

import socket

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.net.address import DEFAULT_PORT, Address
from oceanfs.net.sockets import CannotListen, listen


def open_port(setting: Address | None, store: Store) -> tuple[socket.socket, Address]:
    """With no port set, takes the one used last time, or the default, or else any: several devices fit one machine."""
    if setting is not None and setting.port:
        return listen(setting), setting
    table, host = Table(store, "port", int), "" if setting is None else setting.host
    remembered = table.get()
    try:
        listener = listen(Address(host, remembered or (DEFAULT_PORT if setting is None else 0)))
    except CannotListen:
        listener = listen(Address(host, 0))
    port = listener.getsockname()[1]
    if port != remembered:
        store.write([table.put(b"", port)])
    return listener, Address(host, port)
