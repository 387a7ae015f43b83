"""The `relay` command."""

import os
import re
import resource
import signal
import socket
import sys
from pathlib import Path

import click
import trio

from oceanfs.api.mount_table import default_state
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark, say
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError
from oceanfs.history.relay_address import RelayAddress
from oceanfs.keys.identity import Identity
from oceanfs.net.address import Address, reachable_at
from oceanfs.net.sockets import CannotListen, listen
from oceanfs.relay.server import MAX_UNPROVEN, RelayLimits, RelayServer, secret_of
from oceanfs.statedir import systemd
from oceanfs.statedir.relay_key import load_relay_key, save_relay_key
from oceanfs.statedir.systemd_unit import relay_unit_text
from oceanfs.volume.amounts import parse_size_bytes

RELAY_PORT = 7412
MIN_BYTES_PER_S = 16 << 10
SPARE_DESCRIPTORS = MAX_UNPROVEN + 64


def _rate(context: click.Context, parameter: click.Parameter, text: str) -> int:
    if (rate := parse_size_bytes(text)) is None or 0 < rate < MIN_BYTES_PER_S:
        raise click.BadParameter(f"{text!r} is not a rate; give bytes a second from 16K up, or 0 for no limit.")
    return rate


@click.command(
    epilog=examples(
        "relay",
        "relay --address relay.example --max-rate 10M",
        "relay --print-unit | sudo tee /etc/systemd/system/oceanfs-relay.service",
    )
)
@click.option("--listen", "listening", metavar="HOST:PORT", help=f"Default: port {RELAY_PORT} on all addresses.")
@click.option("--address", metavar="HOST[:PORT]", help="Where devices find it. Default: an address of this machine.")
@click.option(
    "--max-connections",
    metavar="N",
    type=click.IntRange(4, 1_000_000),
    default=4000,
    help="A device takes one, and a carried connection two. Default: 4000.",
)
@click.option(
    "--max-rate", metavar="SIZE", default="250M", callback=_rate, help="Bytes a second, in all. Default: 250M."
)
@click.option("--print-address", is_flag=True, help="Only print the address, as for a relay that systemd runs.")
@click.option("--print-unit", is_flag=True, help="Only print a systemd unit that runs this relay.")
@pass_target
def relay(
    target: CommandTarget,
    listening: str | None,
    address: str | None,
    max_connections: int,
    max_rate: int,
    print_address: bool,
    print_unit: bool,
) -> None:
    """Carry traffic between devices that cannot reach each other.

    It first prints its address, for `config relay`. Whoever has that can use the relay, and nobody else. It needs no
    volume, can read nothing that it carries, and keeps only relay.key in the state directory.
    """
    if print_address and print_unit:
        raise click.UsageError("Give --print-address or --print-unit, not both.")
    directory, bound = target.chosen or default_state(), _with_port(listening or ":", RELAY_PORT)
    if (print_address or print_unit) and not bound.port:
        raise click.UsageError("Port 0 would be another at each start; give --listen a port of its own.")
    if print_address or print_unit:
        public = _public(bound, address)
        identity = _identity(directory, must_last=True)
        options = ["--listen", str(bound), "--address", str(public)]
        options += ["--max-connections", str(max_connections), "--max-rate", str(max_rate)]
        command = [os.path.abspath(sys.argv[0]), "--state", str(directory), "relay", *options]
        if print_unit:
            owner = systemd.user_name(os.geteuid())
            click.echo(relay_unit_text(command, owner, max_connections + SPARE_DESCRIPTORS), nl=False)
        else:
            say(_spelled(public, identity))
        _remark_if_private(public)
        return
    with _listen(bound) as listener:
        public = _public(Address(bound.host, listener.getsockname()[1]), address)
        identity = _identity(directory, must_last=False)
        trio.run(_serve, identity, max_connections, max_rate, listener, public)


async def _serve(identity: Identity, connections: int, rate: int, listener: socket.socket, public: Address) -> None:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        say(_spelled(public, identity))
        sys.stdout.flush()
        _remark_if_private(public)
        server = RelayServer(identity, RelayLimits(_within_descriptors(connections), rate))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(server.run, listener)
            await anext(signals)
            nursery.cancel_scope.cancel()


def _with_port(text: str, port: int) -> Address:
    """An address with no port must not get the members' port."""
    is_whole = re.search(r":[0-9]+$", text.strip()) or text.strip().isdigit()
    return Address.parse(text if is_whole else f"{text.strip().removesuffix(':')}:{port}")


def _listen(address: Address) -> socket.socket:
    try:
        listener = listen(address)
    except CannotListen as error:
        raise OceanError(f"{str(error).partition(';')[0]}; choose another with --listen.") from None
    listener.listen(socket.SOMAXCONN)  # After a restart, every device calls at once.
    return listener


def _public(bound: Address, given: str | None) -> Address:
    if given is None:
        return min(reachable_at(bound), key=lambda each: (not _is_public(each), each.is_loopback))
    if (public := _with_port(given, bound.port)).is_wildcard or not public.port:
        raise OceanError(f"Nobody can call {given!r}; give --address a host, as in relay.example.")
    return public


def _is_public(address: Address) -> bool:
    """A name is taken to be public."""
    is_name = not re.fullmatch(r"[0-9.]+|.*:.*", address.host)
    return not address.is_loopback if is_name else address.is_public


def _remark_if_private(address: Address) -> None:
    if not _is_public(address):
        remark(
            f"{address.host} is not a public address. If devices find this machine at another, give it as --address."
        )


def _spelled(public: Address, identity: Identity) -> str:
    return RelayAddress(public.host, public.port, identity.id, secret_of(identity)).spelled()


def _identity(directory: Path, *, must_last: bool) -> Identity:
    if (kept := load_relay_key(directory)) is not None:
        return kept
    identity = Identity.generate()
    try:
        save_relay_key(directory, identity)
    except OSError as error:
        failure = f"Cannot keep the relay's key in {directory} ({error.strerror})"
        if must_last:
            raise OceanError(f"{failure}; choose another directory with --state.") from None
        remark(f"{failure}, so its address will be another at the next start.")
    return identity


def _within_descriptors(connections: int) -> int:
    """Raises the limit on open files to fit, and returns how many connections it leaves room for."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if (room := max(most - SPARE_DESCRIPTORS, most // 2)) < connections:
        remark(f"This user may open only {most} files, so the relay takes {room} connections.")
    return min(room, connections)
