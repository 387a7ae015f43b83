"""Finds what `status` says of the past: what has given way to the present, and what is kept against a loss."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress

from oceanfs.api.retention import GuardedPast
from oceanfs.api.status import Caution
from oceanfs.api.wording import describe_guarded, in_units
from oceanfs.blocks.names import MissingBlock
from oceanfs.commands.safeguards import guarded_past
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.policy import DAY_S, SECOND_NS
from oceanfs.history.safeguard import Loss
from oceanfs.volume.snapshots import list_snapshots

MAX_LISTED = 3
"""Of each kind, the first ones and the latest are listed. `retention` lists them all."""
SHOWN_NS = 7 * DAY_S * SECOND_NS


def past_cautions(device: Device) -> Iterator[Caution]:
    number = device.ledger.roster.fork_merged_in
    if number and (merged := device.ledger.chain.find(number)) and time.time_ns() - merged.body.clock_ns < SHOWN_NS:
        yield Caution(
            "fork_merged",
            f"The history had split in two, as when a state directory is copied or rolled back. From version {number} "
            "on, the work of both sides is merged, and some versions have new numbers.",
            "See `oceanfs-ctl conflicts`. If two copies of one device are running, stop one, have it join anew, and "
            "run `oceanfs-ctl resume-voting` on the other.",
        )
    shed = device.shedder.last
    if shed is not None and time.time_ns() - shed.time_ns < SHOWN_NS:
        what = [f"its copies of versions before {shed.below}"] if shed.below else []
        if shed.unsent_until_ns:
            what.append(f"the earlier states of its offline work, up to {local_time(shed.unsent_until_ns)[:16]}")
        if shed.has_offloaded:
            what.append("its copies of old data that the archive has")
        yield Caution(
            "history_gave_way",
            f"This device ran short of disk space, and dropped {' and '.join(what)}. Snapshots stay.",
            "`oceanfs-ctl usage` says what takes the space.",
        )
    for purge in device.ledger.retained.purges.unknown[:1]:
        name = device.ledger.roster.name_of(purge.device)
        message = f"The purge in version {purge.number} has not taken effect here, since its data has not arrived."
        yield Caution(
            "purge_waiting", message, f"Connect to {name}, or run `oceanfs-ctl retention --undo` on an admin."
        )
    yield from _erasure_cautions(device)
    if names := _snapshots_that_missed_a_purge(device):
        message = f"Snapshots were taken of states that the last purge had not reached, and may hold the path: {names}."
        yield Caution("unpurged_snapshot", message, "Run `oceanfs-ctl purge` again, or delete them.")
    by_kind: dict[str, list[GuardedPast]] = {}
    for each in guarded_past(device):
        by_kind.setdefault(each.kind, []).append(each)
    for kind, guarded in by_kind.items():
        for each in guarded[: MAX_LISTED - 1] + guarded[MAX_LISTED - 1 :][-1:]:
            yield Caution(kind, describe_guarded(each), _advice(each))


def _erasure_cautions(device: Device) -> Iterator[Caution]:
    eraser, message = device.eraser, "What was purged or dropped from history is still on this disk, encrypted"
    is_waiting = eraser.is_new and device.ledger.retained.erased_below >= device.member.joined
    if is_waiting and (absent := _absent_holding_back(device)):
        advice = "Connect them, or run `oceanfs-ctl gc --force`."
        yield Caution("erasing", f"{message}, since devices that are away may have built on it: {absent}.", advice)
    elif (left_bytes := eraser.bytes_left) is not None:
        if eraser.is_held_up_by_damage:
            advice = "Damage holds that up; run `oceanfs-ctl fsck --repair`, and then `oceanfs-ctl gc`."
        elif not eraser.has_room:
            advice = "That waits for disk space; free some."
        else:
            advice = "That goes on in the background, and `oceanfs-ctl gc` finishes it now."
        yield Caution("erasing", f"{message}. Erasing it has {in_units(left_bytes)} left to go through.", advice)


def _absent_holding_back(device: Device) -> str:
    in_reach = set(map(device.ledger.roster.name_of, device.peers.routes))
    return ", ".join(name for name in device.collector.holding_back() if name not in in_reach)


def _snapshots_that_missed_a_purge(device: Device) -> str:
    """This is said for a month, since a purge that finds nothing more to remove cannot clear it."""
    retained = device.ledger.retained
    if device.workspace is None or not any(
        time.time_ns() < each.until_ns + 3 * SHOWN_NS for each in retained.local.purges
    ):
        return ""
    with suppress(MissingBlock, Malformed):
        snapshots = list_snapshots(device.workspace.working.layers.shared)
        return ", ".join(
            repr(os.fsdecode(name)) for name, past in snapshots.items() if past.purges < len(retained.purges.done)
        )
    return ""


def _advice(guarded: GuardedPast) -> str:
    if guarded.kind == Loss.MASS_CHANGE:
        return (
            f"`oceanfs-ctl restore / --at {guarded.version}` goes back. If it was meant, `oceanfs-ctl retention "
            "--confirm` on an admin lets that version go."
        )
    return "On an admin, run `oceanfs-ctl retention --undo`, or `--confirm` if it was meant."
