"""Checks of the ways between networks: how each member is reached, and whether this device can be called."""

from collections import defaultdict
from collections.abc import Iterator

from oceanfs.api.reach import GetReach, Reach
from oceanfs.api.status import Status
from oceanfs.ctl.checkup.facts import DeviceFacts, with_timeout
from oceanfs.ctl.checkup.finding import Finding
from oceanfs.net.address import Address


def ways(facts: DeviceFacts) -> Iterator[Finding]:
    if (status := facts.status) is None:
        return
    by_way = defaultdict(list)
    for member in status.members:
        if member.way is not None:
            by_way[member.way_in_words].append(member.name)
    for way, names in by_way.items():
        yield Finding("ways", "ok", f"{', '.join(names)}: {way}.")
    for relay in status.relays:
        if relay.connected:  # One that is not is among the warnings of `status`.
            yield Finding("ways", "ok", f"Connected to the relay at {relay.address}.")


def router(facts: DeviceFacts) -> Iterator[Finding]:
    if (status := facts.status) is None:
        return
    if status.listening is None or Address.parse(status.listening).is_loopback:
        yield Finding("router", "skipped", "This device does not listen for other machines now.")
        return
    reach = with_timeout(lambda: facts.client.call(GetReach()))
    public = [each for each in reach.public_addresses if not each.startswith("[")]
    if reach.ipv4 is not None and reach.ipv4.address is not None:
        yield Finding("router", "ok", f"The router forwards {reach.ipv4.address} here, by {reach.ipv4.protocol}.")
    elif public:
        yield Finding("router", "ok", f"This device has the public address {public[0]}, and needs no forwarding.")
    elif (other := _other_way(status)) is not None:
        yield Finding("router", "ok", f"{_why_unmapped(reach)} This device has a way beyond its network, to {other}.")
    else:
        message = f"{_why_unmapped(reach)} A device on another network may have no way to this one."
        yield Finding("router", "warning", message, how_to_cross(status, may_map=reach.maps_ports))
    if reach.ipv6 is not None and reach.ipv6.address is not None:
        yield Finding("router", "ok", f"Its IPv6 firewall lets in calls to {reach.ipv6.address}, by PCP.")
    elif ipv6 := [each for each in reach.public_addresses if each not in public]:
        yield Finding("router", "ok", f"By IPv6 this device is at {ipv6[0]}, if no firewall blocks that port.")


def how_to_cross(status: Status, *, may_map: bool = True) -> str:
    """Says what to do for two devices that are both behind routers."""
    switch_on = (
        "switch on UPnP or NAT-PMP in one side's router" if may_map else "run `oceanfs-ctl config port_mapping true`"
    )
    if status.relays:
        return f"Between networks, see that both sides have the same `oceanfs-ctl config relay`, or {switch_on}."
    return (
        f"Between networks, {switch_on}, or run `oceanfs-ctl relay` on a server and `oceanfs-ctl config relay ADDRESS` "
        "on both sides."
    )


def _why_unmapped(reach: Reach) -> str:
    if not reach.maps_ports:
        return "Port mapping is off."
    if reach.ipv4 is None:
        return "No port is mapped, since this device does not listen on an IPv4 network that has a router."
    return f"No port is mapped, since the router at {reach.ipv4.router} {reach.ipv4.failure or 'has yet to answer'}."


def _other_way(status: Status) -> str | None:
    if any(relay.connected for relay in status.relays):
        return "the relay"
    # A member's IPv6 address is public even on this network, so it shows nothing.
    afar = (each for each in status.members if each.address and Address(each.address, 0).is_public)
    return next((each.name for each in afar if ":" not in (each.address or "")), None)
