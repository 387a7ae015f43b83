"""Gathers what `status` reports."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

import trio

from oceanfs.api.archive import GetCheckedStatus
from oceanfs.api.status import (
    Caution,
    ChildStatus,
    GetStatus,
    HoldStatus,
    MemberStatus,
    ProofOfLying,
    RelayStatus,
    Status,
    Verdict,
)
from oceanfs.blocks.names import MissingBlock
from oceanfs.commands.archive.archiving import survey_downward
from oceanfs.commands.daemon_mount import DaemonMount
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nested_places import is_covered_by_parent, places_below
from oceanfs.commands.nesting.joining import NestedJoiner
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.commands.status.cautions import cautions_for
from oceanfs.commands.status.shared_directories import with_deleted, with_shared
from oceanfs.commands.status.sharing_steps import has_work_pending, last_version_of_work
from oceanfs.commands.webdav.server_process import WebdavProcess
from oceanfs.device import Device
from oceanfs.dissemination.chooser import TreePlace
from oceanfs.dissemination.lease import Lease
from oceanfs.dissemination.link_map import TARGET_SCALE
from oceanfs.encoding.records import encode
from oceanfs.history.roster import Member
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.keys.identity import DeviceId
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.overlay.holds import HoldRecord
from oceanfs.safety.copies import Copies
from oceanfs.safety.verdict import verdict_on
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.voting.statement import Act
from oceanfs.voting.statement_log import Equivocation
from oceanfs.workspace.workspace import Workspace

MAX_UNFINISHED_SHOWN = 10
TARGET_WAIT_S = 4


@handles(GetStatus)
async def get_status(context: Context, request: GetStatus) -> Status:
    return await status_of(context)


@handles(GetCheckedStatus)
async def get_checked_status(context: Context, request: GetCheckedStatus) -> Status:
    await survey_downward(context, TARGET_WAIT_S)
    return await status_of(context)


async def status_of(context: Context) -> Status:
    """Covers the folder's shared directories too. This asks no other device, and no bucket."""
    status, places = await _own_status(context), list(places_below(context))
    status, shown = with_deleted(status, places), [each for each in places if each.is_shown]
    return with_shared(status, [(each, await _own_status(each.context) if each.context else None) for each in shown])


async def _own_status(context: Context) -> Status:
    device = context.device
    copies = await device.census.take()
    more_cautions = chain(
        context.metrics.cautions,
        context.part(WebdavProcess).cautions,
        context.part(NestedJoiner).cautions(),
        context.part(SharedDirectories).cautions(),
    )
    status = _facts_of(device, context.mount, copies, more_cautions)
    verdict = verdict_on(status, copies)
    if verdict.level == "caution" and (context.parent or device.ledger.roster.nested):
        on_work = await _verdict_on_work(context, status)
        verdict = on_work if on_work.level == "good" else verdict
    return replace(status, safe=verdict.level == "good", verdict=verdict)


async def _verdict_on_work(context: Context, status: Status) -> Verdict:
    """Leaves out the steps of sharing, and judges what has not changed since then by the parent's hidden copy."""
    while context.parent is not None and is_covered_by_parent(context):
        context = context.parent
    pending = int(has_work_pending(context.device))
    return verdict_on(replace(status, pending=pending), await context.device.census.take(last_version_of_work(context)))


def _facts_of(device: Device, daemon_mount: DaemonMount, copies: Copies, more_cautions: Iterable[Caution]) -> Status:
    workspace, mountpoint = device.workspace, daemon_mount.mountpoint
    tip, pending, traffic = device.ledger.tip, device.ledger.pending, device.connection_handler.endpoint.traffic
    orphans = device.ledger.orphans
    own_updates = sum(update.body.writer == device.id for update in pending)
    node, as_of_ns, host = device.tree.node, device.heartbeats.as_of_ns, device.hold_host
    members = tuple(_member(device, member) for member in device.ledger.holdings.roster.members)
    proofs = tuple(_proof(device, proof) for proof in device.elections.accusations.against_members())
    unpublished, conflicts = workspace is not None and workspace.working.has_unpublished, []
    if workspace is not None:
        with suppress(MissingBlock):  # just after joining
            conflicts = open_conflicts(workspace.working.layers.shared)
    cautions = (*daemon_mount.cautions, *cautions_for(device, copies, proofs, conflicts), *more_cautions)
    return Status(
        device=device.member.name,
        volume=tip.volume.hex(),
        pid=os.getpid(),
        mountpoint=None if mountpoint is None else str(mountpoint),
        version=tip.number,
        vguid=tip.version.id.hex(),
        pending=len(pending) + unpublished + len(list(orphans)),
        conflicts=len(conflicts),
        quorum=device.can_commit,
        parent=None if node.parent is None else tip.roster.name_of(node.parent),
        bytes_sent=traffic.sent_bytes,
        bytes_received=traffic.received_bytes,
        members=members,
        role=device.member.role.value,
        own_pending=own_updates + unpublished + orphans.count_by(device.id),
        copies=sum(member.holds is not None and member.holds >= tip.number for member in members),
        offline=device.port.network.offline,
        listening=None if device.port.listening is None else str(device.port.listening),
        warnings=tuple(map(str, cautions)),
        cautions=cautions,
        voting=bool(device.elections.voting_units) and device.departures.own_notice is None,
        disk_full=device.store.space.is_full,
        damaged_blocks=len(device.store.catalog.damaged),
        lazy=device.member.lazy,
        cached_bytes=None if device.cache is None else device.cache.cached_bytes,
        cache_size_bytes=None if device.cache is None else device.cache.limit_bytes,
        depth=node.place.depth,
        lease=None if node.parent is None else _mode(is_full=node.terms.full),
        children=tuple(_child(device, child, lease) for child, lease in node.children.items()),
        stale_s=None if as_of_ns is None else max(device.heartbeats.now_ns() - as_of_ns, 0) / 1e9,
        missing_versions=sum(gap.high - gap.low - 1 for gap in device.ledger.chain.gaps),
        holding=tuple(_hold(device, one, host.sizes_bytes.get(one.top)) for one in host.holds) if host else (),
        held_by=tuple(_hold(device, each, None) for each in device.holds.granted()),
        strict=daemon_mount.is_strict,
        byzantine=tip.roster.byzantine,
        generation=tip.generation,
        key_epoch=tip.roster.key_epoch,
        member=device.departures.own_notice is None,
        halted=device.ledger.is_halted,
        proofs=proofs,
        relays=_relays(device),
        unfinished=_unfinished(workspace),
        last_update=last_update.hex() if workspace and (last_update := workspace.publisher.last_update) else None,
    )


def _unfinished(workspace: Workspace | None) -> tuple[str, ...]:
    if workspace is None:
        return ()
    records, withheld = workspace.working.layers.shared, workspace.working.withheld
    with suppress(MissingBlock):
        files = (ino for ino in sorted(withheld) if (inode := records.inode(ino)) and inode.is_file)
        return tuple(sorted(os.fsdecode(records.path_of(ino)) for ino in islice(files, MAX_UNFINISHED_SHOWN)))
    return ()


def _member(device: Device, member: Member) -> MemberStatus:
    peer, is_self = device.peers.by_id.get(member.id), member.id == device.id
    holds = device.replicator.held if is_self else peer.held if peer else device.census.sightings.of(member.id).held
    weight = len(member.units) / TOTAL_UNITS
    connected = is_self or member.id in device.peers.routes
    links = device.peers.link_map.links.get(member.id)
    target = device.peers.weight_target if is_self else None if links is None else links.body.target
    place = device.tree.node.place if is_self else links.body.place if links and connected else TreePlace()
    status = MemberStatus(
        parent=None if place.parent is None else device.ledger.roster.name_of(place.parent),
        name=member.name,
        role=member.role.value,
        weight=weight,
        connected=connected,
        id=member.id.hex(),
        holds=holds,
        lazy=member.lazy,
        guest=member.is_guest,
        neighbour=peer is not None,
        lent=len(member.lent) / TOTAL_UNITS,
        target=None if target is None else target / TARGET_SCALE,
        clock_ahead_s=None if peer is None else round((peer.time_ns - time.time_ns()) / 1e9, 1),
    )
    if peer is None:
        step = device.peers.routes.get(member.id)
        return status if step is None else replace(status, way="member", through=device.ledger.roster.name_of(step))
    if peer.way.is_carried:
        return replace(status, way="relay", through=str(peer.way.relay))
    return replace(status, way="punched" if peer.way.is_punched else "direct", address=peer.channel.stream.remote_host)


def _relays(device: Device) -> tuple[RelayStatus, ...]:
    lines, problems, relays = device.relays.lines, device.relays.problems, sorted(device.relay_choice.relays(), key=str)
    return tuple(RelayStatus(str(relay), relay in lines, problems.get(relay)) for relay in relays)


def _mode(*, is_full: bool) -> str:
    return "full" if is_full else "invalidations"


def _child(device: Device, child: DeviceId, lease: Lease) -> ChildStatus:
    now_s, name = trio.current_time(), device.ledger.roster.name_of(child)
    mode = _mode(is_full=device.tree.push_budget.allows(lease, now_s))
    return ChildStatus(name, mode, len(lease.terms.subtrees), max(lease.left_bytes, 0), max(lease.until_s - now_s, 0))


def _hold(device: Device, term: HoldRecord, size_bytes: int | None) -> HoldStatus:
    path = "." if term.top == ROOT else None
    if path is None and device.workspace is not None:
        records = device.workspace.working.layers.shared
        with suppress(MissingBlock):
            path = None if (ino := records.current_of(Ino(term.top))) is None else os.fsdecode(records.path_of(ino))
    return HoldStatus(device.ledger.roster.name_of(term.device), path, max(term.left_s, 0), size_bytes)


def _proof(device: Device, proof: Equivocation) -> ProofOfLying:
    said = proof.said
    twice = {Act.VOTE: "voted for", Act.RATIFY: "ratified", Act.ENTER: "reported"}[said.act] + " two candidates"
    lie = f"{twice} in round {said.round}" if len(proof.statements) > 1 else "claimed weight that it did not hold"
    name = device.ledger.roster.name_of(said.voter)
    return ProofOfLying(name, said.election, lie, tuple(encode(each).hex() for each in proof.statements))
