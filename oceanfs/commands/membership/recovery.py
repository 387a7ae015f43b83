"""The handlers that export a recovery key, and take a volume over with one."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio

from oceanfs.api.membership import ExportKey, ListRecoveryRisks, Recover
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import until_committed
from oceanfs.commands.nested_places import NestedPlace, places_below, running_below
from oceanfs.consensus.takeover import take_over
from oceanfs.device import Device
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.history.motion import KeyExport, Nesting
from oceanfs.history.roster import NestedFolder
from oceanfs.keys.identity import Identity
from oceanfs.statedir.key_file import load_identity
from oceanfs.statedir.recovery_file import recovery_key_in, write_recovery_key

CONNECT_WAIT_S = 3


@handles(ExportKey)
async def export_key(context: Context, request: ExportKey) -> bool:
    if context.parent is not None:
        raise OceanError(
            "A shared directory has no recovery key of its own, since that of the folder around it opens both; run "
            "this outside the shared directory."
        )
    device, state = context.device, context.state
    state.require_outside(request.file)
    first = load_identity(state.recovery_file) if state.recovery_file.exists() else None
    known = None if first is None else device.ledger.roster.recovery_key(first.id)
    key = Identity.generate() if first is None or known is None or known.is_exported else first
    action = KeyExport(key.id, key.exchange_key)
    device.motions.check(action)
    write_recovery_key(Path(request.file), device.ledger.tip.volume, key)
    is_at_risk = await device.census.key_files.note_export(key.id, Path(request.file))
    motion = device.motions.move(action)
    await device.store.sync()
    state.recovery_file.unlink(missing_ok=True)
    if key is not first:
        await until_committed(device, motion, "The key is written, and becomes good")
    elif device.peers.has_quorum():
        with trio.move_on_after(CONNECT_WAIT_S):
            await device.motions.outcome(motion)
    with trio.move_on_after(CONNECT_WAIT_S):
        for nested in running_below(context):
            await _until_keys_are_taken(nested.device)
    await device.census.take()  # This tells the others at once where the file is.
    return is_at_risk


async def _until_keys_are_taken(device: Device) -> None:
    await device.changed.until(lambda: device.census.takes_all_keys(device.ledger.roster) or not device.can_commit)


class _NothingToRecover(OceanError):
    """A folder commits, and has an admin."""


@dataclass(slots=True)
class _RecoveryPlan:
    """The folders to take over, each with the key that does it, and sentences about the shared directories."""

    keys: dict[Device, Identity] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    to_unshare: list[tuple[Device, NestedFolder]] = field(default_factory=list)
    """Those that this device never joined, which could not be used otherwise, each with the folder that lists it."""


async def _plan(context: Context, key_hex: str | None, *, force: bool) -> _RecoveryPlan:
    """Each folder has its own voters, so a shared directory may need this while its parent does not, or the reverse."""
    plan, refusal = _RecoveryPlan(), None
    try:
        plan.keys[context.device] = await _checked(context.device, key_hex, force=force)
    except _NothingToRecover as error:
        refusal = error
    for place in list(places_below(context)):
        await _add_place(plan, place, key_hex, force=force)
    if refusal is not None and not plan.keys:
        raise refusal
    return plan


async def _add_place(plan: _RecoveryPlan, place: NestedPlace, key_hex: str | None, *, force: bool) -> None:
    try:
        if place.context is None:
            raise OceanError(place.absence)
        plan.keys[place.context.device] = await _checked(place.context.device, key_hex, force=force)
        plan.remarks += [f"This device takes over {place.title}, whose guests stay members."] * place.is_shown
    except _NothingToRecover:
        pass
    except OceanError as error:
        if place.is_shown and not force and plan.keys:
            raise OceanError(
                f"Nothing was taken over, because of {place.title}, which --force takes as it is or leaves out. {error}"
            ) from None
        plan.remarks += [f"This leaves out {place.title}. {error}"] * place.is_shown
        lister = next((each for each in plan.keys if place.record in each.ledger.roster.nested), None)
        if lister is not None and place.is_shown and not place.state.has_volume:
            plan.to_unshare.append((lister, place.record))
            plan.remarks.append("It is unshared. A device that returns with it brings its content back.")


@handles(ListRecoveryRisks)
async def recovery_risks(context: Context, request: ListRecoveryRisks) -> tuple[str, ...]:
    plan = await _plan(context, request.key_hex, force=request.force)
    if context.device in plan.keys:
        return (*_risks(context.device, plan.keys[context.device]), *plan.remarks)
    return (
        "The folder itself has a majority and an admin, and stays as it is.",
        *plan.remarks,
        *_risks(*next(iter(plan.keys.items()))),
    )


def _risks(device: Device, key: Identity) -> list[str]:
    ledger = device.ledger
    others = [voter.name for voter in ledger.roster.voters if voter.id != device.id]
    risks = [
        f"This device takes all the weight, and begins generation {ledger.tip.generation + 1} after its version "
        f"{ledger.tip.number}.",
        "Whatever committed elsewhere after that is lost, unless a device that holds it returns. It is then merged "
        "in, under other version numbers.",
    ]
    if others:
        risks.append(
            f"Voters that are still running apart from this device ({', '.join(others)}) go on with their own "
            "history until they meet it. Locks and strict mounts do not exclude each other across the two."
        )
    if not device.replicator.is_complete:
        risks.append("Files and versions that this device has not finished fetching stay damaged until then.")
    if (known := ledger.roster.recovery_key(key.id)) is not None and not known.is_exported:
        maker = ledger.roster.name_of(known.made_by)
        risks.append(f"This key's export never committed, so revoking {maker} voids it; export another afterwards.")
    risks.append("Devices that joined after that version must join anew, and any revoked after it are back in.")
    risks.append(
        "Lost devices remain members, and can read what is new; `oceanfs-ctl revoke` shuts them out. After that, "
        "only a full writer can bring back their work."
    )
    return risks


@handles(Recover)
async def recover(context: Context, request: Recover) -> int:
    keys = (plan := await _plan(context, request.key_hex, force=request.force)).keys
    for device in keys:
        await device.fetcher.fetch_or_give_up(device.ledger.tip.version.body.root.name)
    # All in one step, since a storage device that gains a key starts anew, with the folders in it.
    for device, commit in [(each, take_over(each.identity, key, each.ledger)) for each, key in keys.items()]:
        device.elections.accept(commit)
        device.weight_keeper.set_proxy(None)
    for device, record in plan.to_unshare:
        device.motions.move(Nesting(replace(record, ended=True)))
    for device in reversed(keys):
        await device.store.sync()
    return next(iter(keys)).ledger.tip.generation


async def _checked(device: Device, key_hex: str | None, *, force: bool) -> Identity:
    """Returns the key if a recovery may go ahead. The client sends the file's content, since the file may be a pipe."""
    device.require_member()
    key = _own_key(device) if key_hex is None else _recovery_key(device, key_hex)
    take_over(device.identity, key, device.ledger)
    with trio.move_on_at(device.peers.alone_since_s + CONNECT_WAIT_S):
        await device.changed.until(lambda: device.peers.has_quorum() or not device.peers.is_connecting)
    if device.can_commit and not force:
        await device.voter_poll.probe(list(device.peers.routes))
    has_admin = any(map(device.ledger.roster.is_admin, [device.id, *device.peers.routes]))
    if device.can_commit and has_admin and not force:
        raise _NothingToRecover(
            "A majority of voters and an admin are in reach, so there is nothing to recover; use `oceanfs-ctl "
            "revoke` for a lost device, or add --force."
        )
    if device.ledger.chain.gaps:
        raise OceanError(
            "This device has not fetched the records of all earlier versions, so it could not vote; run this on "
            "another, or first connect to one or apply its bundle."
        )
    if not device.store.is_whole(device.ledger.tip.version.body.root.name) and not force:
        raise OceanError(
            "This device does not hold all of its newest version; run this on one that does, or add --force to "
            "accept damaged files."
        )
    return key


def _own_key(device: Device) -> Identity:
    if not device.ledger.roster.may_take_over(device.id):
        cause = "The volume is Byzantine" if device.ledger.roster.byzantine else "This device is no admin"
        raise OceanError(f"{cause}, so taking over needs a recovery key; give one with --key.")
    return device.identity


def _recovery_key(device: Device, key_hex: str) -> Identity:
    if not re.fullmatch(r"([0-9a-f]{2})*", key_hex):
        raise Malformed("A recovery key is sent in hexadecimal.")
    return recovery_key_in(bytes.fromhex(key_hex), device.ledger.tip.volume, device.ledger.roster)
