"""Gathers what `status` reports."""

import os
from contextlib import suppress
from pathlib import Path

from oceanfs.api.results import MemberStatus, Status
from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import ADVICE
from oceanfs.history.roster import Member, Role, Roster
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.keys.identity import DeviceId
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.replica.device import Device


def status_of(device: Device, mountpoint: Path | None) -> Status:
    """Never waits for the network."""
    parts, connections, folder = device.parts, device.connections, device.folder
    tip, pending, traffic = parts.ledger.tip, parts.ledger.pending, connections.greeter.endpoint.traffic
    holders = parts.holders.known()
    members = tuple(_member(device, member, holders) for member in tip.roster.members)
    unpublished, conflicts = folder is not None and folder.working.has_unpublished, 0
    if folder is not None:
        with suppress(MissingBlock):  # just after joining
            conflicts = len(open_conflicts(folder.working.layers.shared))
    return Status(
        device=device.member.name,
        volume=tip.volume.hex(),
        pid=os.getpid(),
        mountpoint=None if mountpoint is None else str(mountpoint),
        version=tip.number,
        vguid=tip.version.id.hex(),
        pending=len(pending) + unpublished,
        conflicts=conflicts,
        quorum=_has_quorum(device),
        parent=None,
        bytes_sent=traffic.sent_bytes,
        bytes_received=traffic.received_bytes,
        members=members,
        role=device.member.role.value,
        own_pending=sum(update.body.writer == device.id for update in pending) + unpublished,
        copies=sum(member.holds is not None and member.holds >= tip.number for member in members),
        offline=connections.network.offline,
        listening=None if connections.greeter.listening is None else str(connections.greeter.listening),
        warnings=(*_troubles(device), *_warnings(tip.roster)),
        voting=bool(device.member.units) and parts.standing.may_vote(),
        disk_full=parts.store.space.is_full,
        damaged_blocks=len(parts.store.catalog.damaged),
        lazy=device.member.lazy,
        cached_bytes=None if device.evictor is None else device.evictor.cached_bytes,
        cache_size_bytes=None if device.evictor is None else device.evictor.limit_bytes,
    )


def _member(device: Device, member: Member, holders: set[DeviceId]) -> MemberStatus:
    peer, is_self = device.parts.peers.by_id.get(member.id), member.id == device.id
    holds = device.parts.fill.held if is_self else None if peer is None else peer.held
    if peer is None and member.id in holders:
        holds = device.parts.ledger.tip.number
    weight = len(member.units) / TOTAL_UNITS
    connected = is_self or member.id in device.parts.peers.routes
    return MemberStatus(
        member.name, member.role.value, weight, connected, member.id.hex(), holds, member.lazy, peer is not None
    )


def _troubles(device: Device) -> list[str]:
    store, standing, troubles = device.parts.store, device.parts.standing, []
    if store.space.is_full:
        troubles.append(ADVICE)
    if store.catalog.damaged:
        troubles.append("Some stored data is damaged; `oceanfs-ctl fsck` names the files.")
    if standing.is_displaced:
        troubles.append("Another copy of this device's state has taken over its vote. Stop one, and join it anew.")
    elif device.member.units and not standing.may_vote():
        until = "the other voters have confirmed it"
        if not standing.remaining_units().is_majority:
            until = f"it has caught up with {', '.join(standing.awaited_members())}"
        troubles.append(
            f"This device was restored or cloned, and does not vote until {until}. If it has forgotten nothing, run "
            "`oceanfs-ctl resume-voting`."
        )
    roster = device.parts.ledger.roster
    if others := [voter.name for voter in roster.voters if voter.id in standing.renewals and voter.id != device.id]:
        troubles.append(f"Restored or cloned, and not voting yet: {', '.join(others)}.")
    return troubles


def _has_quorum(device: Device) -> bool:
    parts, roster = device.parts, device.parts.ledger.roster
    voting = parts.standing.remaining_units() | roster.units_of([device.id])
    if not parts.standing.may_vote():
        voting -= device.member.units
    return (parts.peers.reachable(roster) & voting).is_majority


def _warnings(roster: Roster) -> list[str]:
    warnings = []
    keyholders = [member.name for member in roster.members if member.role.holds_key]
    admins = [member.name for member in roster.members if member.role is Role.ADMIN]
    if len(keyholders) == 1:
        warnings.append(f"Only {keyholders[0]} has the key: if it is lost, so are the files. Invite another device.")
    holders = [member.name for member in roster.members if not member.lazy]
    if len(holders) == 1 and len(roster.members) > 1:
        warnings.append(f"Only {holders[0]} holds every file, since the others are lazy. Invite another device.")
    if len(admins) == 1:
        warnings.append(
            f"Only {admins[0]} is an admin: if it is lost, no device can be added. Invite one with --role admin."
        )
    for voter in roster.voters:
        if voter.units.is_majority and len(roster.members) > 1:
            warnings.append(f"Nothing commits while {voter.name} is off. With three voters, any one may be.")
    return warnings
