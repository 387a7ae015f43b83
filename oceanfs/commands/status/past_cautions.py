"""Finds what `status` says of the past: what has given way to the present, and what is kept against a loss."""

import time
from collections.abc import Iterator

from oceanfs.api.retention import GuardedPast
from oceanfs.api.status import Caution
from oceanfs.api.wording import describe_guarded
from oceanfs.commands.safeguards import guarded_past
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.history.policy import DAY_S, SECOND_NS
from oceanfs.history.safeguard import Loss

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
            "See `oceanfs-ctl conflicts`. If two copies of one device are running, stop one, and have it join anew.",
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
    if (purge := next(device.ledger.retained.unknown_purges(), None)) is not None:
        name = device.ledger.roster.name_of(purge.device)
        message = f"The purge in version {purge.number} has not taken effect here, since its data has not arrived."
        yield Caution(
            "purge_waiting", message, f"Connect to {name}, or run `oceanfs-ctl retention --undo` on an admin."
        )
    by_kind: dict[str, list[GuardedPast]] = {}
    for each in guarded_past(device):
        by_kind.setdefault(each.kind, []).append(each)
    for kind, guarded in by_kind.items():
        for each in guarded[: MAX_LISTED - 1] + guarded[MAX_LISTED - 1 :][-1:]:
            yield Caution(kind, describe_guarded(each), _advice(each))


def _advice(guarded: GuardedPast) -> str:
    if guarded.kind == Loss.MASS_CHANGE:
        return (
            f"`oceanfs-ctl restore / --at {guarded.version}` goes back. If it was meant, `oceanfs-ctl retention "
            "--confirm` on an admin lets that version go."
        )
    return "On an admin, run `oceanfs-ctl retention --undo`, or `--confirm` if it was meant."
