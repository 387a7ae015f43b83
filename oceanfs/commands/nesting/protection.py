"""Says when a nested folder is as well kept as its parent, so that the parent's hidden copy protects nothing more."""

import time

import trio

from oceanfs.commands.handlers import Context
from oceanfs.device import Device
from oceanfs.history.roster import Member
from oceanfs.runtime.signal import Signals
from oceanfs.safety.copies import DEVICE_COUNTS_S

FIRST_RECHECK_S, LAST_RECHECK_S = 0.1, 30.0
"""No signal tells that another member has finished fetching, nor that one has been away too long to count."""


def is_as_well_kept(nested: Context, parent: Context, version: int) -> bool:
    """Whether every full device and archive that the parent counts on has this committed version of the nested one."""
    own, above = nested.device, parent.device
    own.census.sightings.refresh()
    above.census.sightings.refresh()
    full = (each for each in above.ledger.roster.members if not each.lazy)
    return (
        all(_has_version(nested, each, version) for each in full if _is_counted(parent, each))
        and own.census.takes_all_keys(own.ledger.roster)
        and _is_as_well_archived(own, above, version)
    )


def keeping_signals(nested: Context, parent: Context) -> Signals:
    """Returns the signals on which to wait for `is_as_well_kept`. They miss some changes; see below."""
    own, above = nested.device, parent.device
    return own.changed | own.archiver.changed | above.ledger.changed | above.archiver.changed


async def until_as_well_kept(nested: Context, parent: Context, version: int) -> None:
    signals, pause_s = keeping_signals(nested, parent), FIRST_RECHECK_S
    while not is_as_well_kept(nested, parent, version):
        firings = signals.firings
        await trio.sleep(FIRST_RECHECK_S)
        await signals.until_changed(lambda: signals.firings, firings, trio.current_time() + pause_s)
        pause_s = FIRST_RECHECK_S if signals.firings != firings else min(2 * pause_s, LAST_RECHECK_S)


def _is_counted(parent: Context, member: Member) -> bool:
    silent_s = (time.time_ns() - parent.device.census.sightings.of(member.id).heard_ns) / 1e9
    return member.id == parent.device.id or silent_s <= DEVICE_COUNTS_S


def _has_version(nested: Context, member: Member, version: int) -> bool:
    """Another member has it only once it is in that member's archive too, if it has one."""
    device = nested.device
    if member.id == device.id:
        return device.replicator.held is not None and device.replicator.held >= version
    sighting = device.census.sightings.of(member.id)
    is_settled = sighting.disk is not None and sighting.disk.is_sound and not sighting.disk.awaits_archive
    return is_settled and sighting.held is not None and sighting.held >= version


def _is_as_well_archived(nested: Device, parent: Device, version: int) -> bool:
    own, above = nested.archiver, parent.archiver
    if (wanted := above.inventory.plan) is None:
        return True
    plan, head = own.inventory.plan, own.repairer.head
    if plan is None or head is None or (plan.need, plan.targets) != (wanted.need, wanted.targets):
        return False
    relied_on = (own.sites[each] for each in plan.targets if above.sites[each].answers)
    is_spread = all(site.answers and not own.repairer.is_behind(site) for site in relied_on)
    if not is_spread or head.body.lacking_blocks or not version <= head.body.version <= nested.ledger.tip.number:
        return False
    return nested.census.takes_all_keys(nested.ledger.chain.roster_at(head.body.version))
