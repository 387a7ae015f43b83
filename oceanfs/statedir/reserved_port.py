"""Gives each further folder a port of its own, so that its members find it there whichever daemon starts first.

A port is open only while someone might call, so being free now proves nothing. Each folder therefore writes its port
down, where the others see it. The range is below the one from which Linux gives ports to outgoing connections.
"""

import random
from contextlib import suppress

from oceanfs.api.folder_names import folders_directory, named_states
from oceanfs.errors import OceanError
from oceanfs.net.address import DEFAULT_PORT, Address
from oceanfs.net.sockets import CannotListen, listen
from oceanfs.statedir.directory import StateDirectory, write_private
from oceanfs.statedir.settings import SettingsFile

FURTHER_PORTS = range(7500, 8000)


def reserved_port(state: StateDirectory) -> int | None:
    with suppress(OSError, ValueError):
        return port if (port := int(state.port_file.read_bytes())) in FURTHER_PORTS else None
    return None


def reserve_port(state: StateDirectory, chosen: Address | None) -> None:
    """Does so for a named folder that is being made, unless it is the first or its user has chosen."""
    if chosen is not None or state.path not in (named := list(named_states().values()))[1:]:
        return
    taken = {_port_of(StateDirectory(each)) for each in named}
    free = [port for port in FURTHER_PORTS if port not in taken]
    for port in random.sample(free, len(free)):  # since the other users of this machine cannot be asked
        with suppress(CannotListen):
            listen(Address("", port)).close()
            write_private(state.port_file, b"%d\n" % port)
            return


def require_own_port(state: StateDirectory, chosen: Address) -> None:
    """Refuses a named folder the port of another, which may be closed just now."""
    named = named_states() if chosen.port else {}
    if not named or (state.path.parent != folders_directory() and state.path not in named.values()):
        return
    for name, other in named.items():
        if (sibling := StateDirectory(other)).has_volume and _port_of(sibling) == chosen.port:
            raise CannotListen(
                f"Port {chosen.port} is that of the folder {name}; choose another with --listen or `invite --dial`."
            )


def _port_of(state: StateDirectory) -> int | None:
    """Returns the port that a folder tries first, unless it takes any."""
    with suppress(OceanError, OSError):
        if (chosen := SettingsFile(state.settings_file).as_written().listen_address) is not None:
            return chosen.port or None
    return reserved_port(state) or DEFAULT_PORT
