"""Finds what `status` warns of, each with what to do about it.

To add a warning, yield a `Caution` of a new kind from `cautions_for`, and list the kind in docs/commands.md. `status`,
`doctor`, the page and the metrics then all have it. If nothing may be called safe while it lasts, also give the kind a
title in `safety.verdict.FAULTS`.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import islice

from oceanfs.api.status import Caution, ProofOfLying
from oceanfs.api.wording import in_units
from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import FULL, MAKE_ROOM, READ_ONLY, RESCUE
from oceanfs.blocks.store import Store
from oceanfs.commands.status.past_cautions import past_cautions
from oceanfs.device import Device
from oceanfs.history.motion import Motion, Retirement, Revocation
from oceanfs.history.roster import Role, Roster
from oceanfs.history.units import ALL_UNITS
from oceanfs.keys.signed import Signed
from oceanfs.merge.conflicts import OpenConflict
from oceanfs.merge.rules import MERGE_RULES
from oceanfs.merge.set_aside import BASE_SUFFIX
from oceanfs.runtime.tasks import failing_tasks
from oceanfs.safety.copies import Copies
from oceanfs.transfer.subtree import quoted
from oceanfs.workspace.workspace import Workspace

MAX_LISTED = 3


def cautions_for(
    device: Device, copies: Copies, proofs: Iterable[ProofOfLying], conflicts: Iterable[OpenConflict]
) -> Iterator[Caution]:
    if device.departures.is_unannounced:
        message = "This device has left the volume, but the other devices may not know that yet."
        yield Caution("unannounced_departure", message, "Keep it running until it reaches one, or carry one a bundle.")
        return
    if (motion := device.departures.own_notice) is not None:
        how = "has retired" if isinstance(motion.body.action, Retirement) else "was revoked"
        message = f"This device {how}. It shows what it had then, and takes no changes."
        yield Caution("not_a_member", message, "To take part again, join anew.")
        return
    if alleging := device.departures.alleged_by - device.peers.routes.keys():
        names = ", ".join(sorted(map(device.ledger.roster.name_of, alleging)))
        message = f"According to {names}, this device was revoked. It cannot check that."
        yield Caution("said_to_be_revoked", message, "If so, copy out your work, and join anew.")
    for relay, problem in device.relays.problems.items():
        advice = "See that it is running and its port is open, or name another with `oceanfs-ctl config relay ADDRESS`."
        yield Caution("relay", f"The relay at {relay} cannot be used: {problem}.", advice)
    yield from _of_releases(device)
    yield from _of_history(device)
    for proof in proofs:
        yield Caution(
            "lie",
            f"{proof.device} broke the rules in the vote on version {proof.version}. `status --json` has the proof.",
            f"Unless it was restored from an old disk image, run `oceanfs-ctl revoke {proof.device}`.",
        )
    for each in (each for each in conflicts if each.is_incomplete):
        yield Caution(
            "incomplete_file",
            f"{quoted(each.copy_path or each.path)} is incomplete: {each.device} changed a file that it did not hold, "
            "and the others dropped the rest of it meanwhile. The gaps read as zeros.",
            "Rename or delete it.",
        )
    yield from past_cautions(device)
    yield from _of_ignored(device)
    yield from _of_held(device)
    yield from _of_store(device.store, bool(device.ledger.retained.local.safeguards))
    yield from _of_tasks()
    if away := device.archiver.troubled:
        yield Caution("archive", f"The archive cannot use {', '.join(away)}.", "See `oceanfs-ctl archive status`.")
    yield from _of_eligibility(device)
    yield from _of_roster(device.ledger.holdings.roster, device.motions.waiting(), copies)


def _of_releases(device: Device) -> Iterator[Caution]:
    is_older, peers = device.connection_handler.has_older_release, device.peers
    absent = [member for member in device.ledger.roster.members if member.id not in peers.routes]
    if older := ", ".join(sorted(member.name for member in absent if is_older.get(member.id))):
        message = f"This device cannot sync with the older OceanFS on {older}. Work done there is kept meanwhile."
        yield Caution("upgrade_others", message, f"Upgrade OceanFS on {older}.")
    if newer := ", ".join(sorted(member.name for member in absent if is_older.get(member.id) is False)):
        message = f"This device cannot sync with the newer OceanFS on {newer}. Work done here is kept meanwhile."
        yield Caution("upgrade_needed", message, "Upgrade OceanFS on this device.")


def _of_history(device: Device) -> Iterator[Caution]:
    forks, roster, workspace = device.forks, device.ledger.roster, device.workspace
    if (fork := device.ledger.fork) is not None:
        both = sorted(map(roster.name_of, fork.one.certificate.signers & fork.other.certificate.signers))
        cause = f"{', '.join(both)} voted for both" if both else "it was recovered twice, or a vote counted twice"
        yield Caution(
            "fork",
            f"Commits are halted: the volume has two versions {fork.one.versions[0].body.number} ({cause}). Each "
            "device keeps its own branch, and work goes on.",
            "Run `oceanfs-ctl recover --key FILE` on one device, and the other branch's work is merged in."
            if roster.byzantine
            else "The branches are merged once an admin is in reach. If none is left, run `oceanfs-ctl recover --key "
            "FILE` on one device.",
        )
    if forks.is_left_behind:
        message = "The volume was recovered from before this device joined."
        yield Caution("left_behind", message, "Copy out your work, and join anew.")
    elif (strangers := forks.unknown_to - device.peers.routes.keys()) and not device.can_commit:
        yield Caution(
            "unknown_to_others",
            f"This device is not in the history of {', '.join(sorted(map(roster.name_of, strangers)))}.",
            "If the volume was recovered from before it joined, copy out your work, and join anew.",
        )
    if any(device.ledger.orphans):
        yield Caution(
            "hidden_work",
            "This device holds work from before the volume was recovered, which it does not show.",
            "That is merged in once it connects to a writer that is not lazy.",
        )
    if workspace is None:
        return
    if not workspace.may_write and (time_ns := workspace.timeline.last_refused_ns()) is not None:
        when = f"@{datetime(1970, 1, 1) + timedelta(microseconds=time_ns // 1000 + 1):%Y-%m-%dT%H:%M:%S.%f}Z"
        message = "This device's last changes never committed, since it had stopped being a writer."
        yield Caution("refused_work", message, f"Copy them out of `.snapshots/{when}`.")
    if workspace.keyring.is_behind:
        message = "The volume's key has changed, and this device cannot read the new one."
        yield Caution("locked_out", message, "Have an admin revoke it, and join anew.")
    yield from _of_merges(workspace, roster)


def _of_merges(workspace: Workspace, roster: Roster) -> Iterator[Caution]:
    if writers := ", ".join(sorted({roster.name_of(each.body.writer) for each in workspace.unreadable_updates()})):
        message = f"Changes by {writers} are waiting for a device with a newer OceanFS, which can merge them."
        yield Caution("unreadable_update", message, "Upgrade OceanFS on this device.")
    if workspace.view.has_met_newer_format:
        message = "Some files were written by a newer OceanFS. Here they may fail to open, and others may be outdated."
        yield Caution("upgrade_needed", message, "Upgrade OceanFS on this device.")
    set_aside = workspace.set_aside()
    for name, unmerged in islice(set_aside.items(), MAX_LISTED):
        kept, base = name.decode(), (name + BASE_SUFFIX).decode()
        yield Caution(
            "set_aside",
            f"Changes by {roster.name_of(unmerged.writer)} could not be merged, and are only in .snapshots/{kept}.",
            f"`oceanfs-ctl diff {base} {kept}` lists them. Copy out what you need, then delete both snapshots.",
        )
    if len(set_aside) > MAX_LISTED:
        message = f"In all, {len(set_aside)} snapshots have changes that could not be merged."
        yield Caution("set_aside", message, "See `oceanfs-ctl snapshot list`.")
    for found in workspace.merge_mismatches():
        proposer = roster.name_of(found.proposer)
        advice = f"Snapshot {found.snapshot} has it as it was written; delete that once you have compared them."
        if found.unchecked_rules is None:
            message = f"{proposer} did not merge this device's work correctly in version {found.version}."
            yield Caution("mismerge", message, advice)
            continue
        cause = f"it names merge rules {found.unchecked_rules}, and this device has rules {MERGE_RULES}"
        if found.unchecked_rules == MERGE_RULES:
            cause = "the same merge fails here"
        message = f"This device cannot check how {proposer} merged its work in version {found.version}: {cause}."
        yield Caution("unchecked_merge", message, f"{advice} Run the same OceanFS on both devices.")


def _of_ignored(device: Device) -> Iterator[Caution]:
    with suppress(MissingBlock):
        for path in device.workspace.working.ignored_entries.put_aside() if device.workspace else ():
            message = f"{quoted(path)} holds ignored files whose directory was deleted."
            yield Caution("put_aside", message, "They return if it comes back; delete them if it will not.")


def _of_held(device: Device) -> Iterator[Caution]:
    if (workspace := device.workspace) is None:
        return
    with suppress(MissingBlock):
        held = workspace.screen.notice(list(workspace.screen.noticed))
        if paths := sorted({workspace.working.layers.path_of(each.file.link) for each in held}):
            more = " and more" * (len(paths) > MAX_LISTED)
            yield Caution(
                "held",
                "Another device wrote what could make git run a command or leave the folder, so that takes no effect "
                f"here: in {', '.join(map(quoted, paths[:MAX_LISTED]))}{more}.",
                "`oceanfs-ctl trust` shows it, and asks whether to accept it.",
            )


def _of_store(store: Store, has_safeguards: bool) -> Iterator[Caution]:
    if store.sync_failed:
        yield Caution(
            "sync_failed",
            f"The disk under {str(store.directory.parent)!r} failed a sync, so what was written since may not "
            "be on it.",
            "Copy your latest work elsewhere, and check the disk. Then run `oceanfs-ctl stop`, mount again, and run "
            "`oceanfs-ctl fsck`.",
        )
    if store.space.is_read_only:
        yield Caution("disk_read_only", f"{READ_ONLY}.", f"To go on, {RESCUE}.")
    if store.space.is_full:
        also = " What is kept from before a loss goes only with `oceanfs-ctl retention --confirm`." * has_safeguards
        yield Caution("disk_full", f"{FULL}.", f"To make room, {MAKE_ROOM}.{also}")
    elif store.space.kept_free_bytes and not (store.space.has_room_for_others or store.space.is_read_only):
        yield Caution(
            "kept_free",
            f"This folder stores no more of other devices' data, so that {in_units(store.space.kept_free_bytes)} of "
            "its disk stays free for the rest of this machine.",
            "Free some space, delete files in it, or lower that with `oceanfs-ctl config keep_free SIZE` there.",
        )
    if store.loss_found_s is not None:
        message = "Some of this device's own records were damaged, so changes that it had saved may be missing."
        yield Caution("damage", message, "Run `oceanfs-ctl fsck --repair`, with the other devices connected.")
    elif store.catalog.damaged:
        yield Caution("damage", "Some stored data is damaged.", "`oceanfs-ctl fsck` names the files.")


def _of_tasks() -> Iterator[Caution]:
    for task in failing_tasks():
        message = f"The task {task.name} keeps failing: {task.failures:,} times in a row, last with {task.cause}."
        yield Caution("task_failing", message, "daemon.log in the state directory has the errors.")


def _of_eligibility(device: Device) -> Iterator[Caution]:
    eligibility, roster = device.eligibility, device.ledger.roster
    if eligibility.is_displaced:
        message = "Another copy of this device's state has taken over its vote."
        advice = "Stop one, and join it anew. If you keep this one, run `oceanfs-ctl resume-voting` here."
        yield Caution("displaced", message, advice)
    elif device.member.units and not eligibility.may_vote():
        until = "the other voters have confirmed it"
        if not roster.is_quorum(eligibility.remaining_units()):
            until = f"it has caught up with {', '.join(eligibility.awaited_members())}"
        message = f"This device was restored, cloned or damaged, and does not vote until {until}."
        yield Caution("abstaining", message, "If it has forgotten nothing, run `oceanfs-ctl resume-voting`.")
    if others := [voter.name for voter in roster.voters if voter.id in eligibility.renewals and voter.id != device.id]:
        message = f"Restored or cloned, and not voting yet: {', '.join(others)}."
        yield Caution("others_abstaining", message, "`oceanfs-ctl status` there says what it waits for.")
    if (proxy := device.weight_keeper.proxy) is not None and device.member.lent:
        message = f"{roster.name_of(proxy)} votes for this device."
        yield Caution("proxy", message, "`oceanfs-ctl unproxy` takes the vote back.")


def _of_roster(roster: Roster, motions: list[Signed[Motion]], copies: Copies) -> Iterator[Caution]:
    actions, has_company = [motion.body.action for motion in motions], len(roster.members) > 1
    for action in actions:
        if isinstance(action, Revocation):
            name = roster.name_of(action.device)
            message = f"{name} can still read what is new: revoking it has not committed yet."
            yield Caution("revocation_waiting", message, "Connect more of the devices that vote.")
    keyholders = [member.name for member in roster.members if member.role.holds_key]
    admins = [member.name for member in roster.members if member.role is Role.ADMIN]
    holders = [member.name for member in roster.members if not member.lazy]
    is_exported = copies.recovery_keys.works
    if len(keyholders) == 1 and not (is_exported and (has_company or copies.has_archive_apart)):
        message = f"Only {keyholders[0]} has the key: if it is lost, so are the files."
        yield Caution("only_key", message, "Invite another device.")
    if len(holders) == 1 and has_company and not copies.has_archive_apart:
        message = f"Only {holders[0]} holds every file, since the others are lazy."
        yield Caution("only_full_copy", message, "Invite another device.")
    if len(admins) == 1 and not is_exported:
        message = f"Only {admins[0]} is an admin: if it is lost, no device can be added."
        yield Caution("only_admin", message, "Invite one with --role admin.")
    if has_company and not is_exported and copies.recovery_keys.is_waiting:
        message = (
            "There is no recovery key that works yet: `recover` refuses the exported one until its export commits."
        )
        yield Caution("no_recovery_key", message, "Keep the file, and connect more of the devices that vote.")
    elif has_company and not is_exported:
        lost = "too many devices" if roster.byzantine else "every admin"
        message = f"There is no recovery key, so losing {lost} could stop commits for good."
        yield Caution("no_recovery_key", message, "Run `oceanfs-ctl key export FILE` on an admin.")
    enough = "four" if roster.byzantine else "three"
    for voter in roster.voters:
        if has_company and not roster.is_quorum(ALL_UNITS - voter.units):
            also = "; and the volume is not safe if it lies" * (roster.byzantine)
            message = f"Whenever {voter.name} is off, nothing commits{also}."
            yield Caution("indispensable_voter", message, f"With {enough} equal voters, any one can be off.")
