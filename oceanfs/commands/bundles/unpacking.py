"""`bundle apply`: takes what is new.

All in a bundle proves itself, so taking it twice, late or in part does no harm.
"""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import trio

from oceanfs.api.bundles import ApplyBundle, BundleApplied
from oceanfs.blocks.names import name_for
from oceanfs.blocks.space import DiskFull
from oceanfs.commands.bundles.packing import BATCH_MESSAGES, until_election_idle
from oceanfs.commands.handlers import Context, handles
from oceanfs.consensus.fork_handler import MAX_BRANCH_VERSIONS
from oceanfs.device import Device
from oceanfs.history.orphan import OrphanedWork
from oceanfs.net.messages import (
    Blocks,
    Forked,
    Genesis,
    Join,
    Message,
    NewMotion,
    NewRenewal,
    NewStatement,
    NewTransfer,
    NewUpdate,
)
from oceanfs.runtime.tasks import first_of
from oceanfs.transfer.bundle_file import BadBundle, BundleReader
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.voting.catch_up import HistoryReply
from oceanfs.voting.statement_log import Equivocation
from oceanfs.voting.version_run import Candidate, Commit

SHOW_WAIT_S = 30
MAX_OFFERS = 100_000


@handles(ApplyBundle)
async def apply_bundle(context: Context, request: ApplyBundle) -> BundleApplied:
    context.state.require_outside(request.file)
    device, path = context.device, Path(request.file)
    with (
        device.collector.paused(),
        closing(await trio.to_thread.run_sync(BundleReader, path, device.ledger.tip.volume)) as reader,
    ):
        return await _Unpacker(device, reader).run()


class _Unpacker:
    def __init__(self, device: Device, reader: BundleReader) -> None:
        self._device, self._ledger, self._reader = device, device.ledger, reader
        self._offer_receiver, self._is_incomplete = device.offer_receiver, False
        self._new_versions = self._new_updates = self._new_votes = self._new_blocks = 0
        self._bridge: list[Commit] = []

    async def run(self) -> BundleApplied:
        label = self._reader.label
        if label.sender in self._ledger.roster and (label.position.tip or 0) >= self._ledger.tip.number:
            self._device.departures.note_announced()
        self._device.require_member()
        if label.position.tip is None:
            return await self._admit()
        await self._take_commits(only_check=label.sender in self._ledger.roster)
        if label.sender not in self._ledger.roster:
            raise BadBundle("That bundle was not made by a member of the volume; make one on a device that is.")
        sender, rest = self._ledger.roster.name_of(label.sender), await self._take_blocks()
        await self._take_commits(only_check=False)  # after their blocks, so that no version shows without its files
        for message in rest:
            await self._take(message)
        if label.sender != self._device.id:
            self._device.peer_progress.note(label.sender, label.position)
            self._device.peer_progress.note_passed(label.sender, label.passed)
        await until_election_idle(self._device)
        await self._show()
        await self._device.store.sync()
        news = self._new_versions, self._new_updates, self._new_votes, self._new_blocks
        return BundleApplied(sender, *news, self._is_incomplete)

    async def _admit(self) -> BundleApplied:
        request = await trio.to_thread.run_sync(next, self._reader.messages(), None)
        if not isinstance(request, Join) or request.admission.body.device != self._reader.label.sender:
            raise BadBundle("That bundle holds neither history nor a request to join; make a new one.")
        newcomer = request.admission.body
        if not (was_member := newcomer.device in self._ledger.roster):
            await self._device.admissions.carried(request.admission)
        if newcomer.device not in self._ledger.roster:
            return BundleApplied(newcomer.name, join="waiting")
        return BundleApplied(self._ledger.roster.name_of(newcomer.device), join="member" if was_member else "admitted")

    async def _take_commits(self, *, only_check: bool) -> None:
        """Applies the bundle's commits, or with `only_check` sees that they follow on from this device's history."""
        history = self._reader.history()
        while batch := await trio.to_thread.run_sync(_next_batch, history, BATCH_MESSAGES):
            for commit in (each for each in batch if isinstance(each, Commit)):
                tip = self._ledger.tip.number
                if commit.versions[0].body.number > tip + 1:
                    raise _for_another(tip)
                if only_check:
                    return
                if self._device.forks.parts_from(commit):
                    await self._take_branch(commit)
                    return
                self._stop_if_dismissed_by(commit)
                self._device.elections.accept(commit)
                self._bridge_gap(commit)
                self._new_versions += self._ledger.tip.number - tip
                await trio.lowlevel.checkpoint()
        if (self._reader.label.position.tip or 0) > self._ledger.tip.number:
            raise _for_another(self._ledger.tip.number)

    def _stop_if_dismissed_by(self, commit: Commit) -> None:
        """Takes only the motion, as over a connection, so the device still shows its unsent work under its own key."""
        change, departures = commit.versions[-1].body.change, self._device.departures
        if change is not None and self._device.id not in change.roster and self._ledger.is_news(commit):
            for motion in change.motions:
                departures.hear(motion)
            raise BadBundle("By that bundle this device is no longer a member; copy out your work, and join anew.")

    def _bridge_gap(self, commit: Commit) -> None:
        """Only a gap's high end can prove what leads to it, so commits are gathered until that is reached."""
        if (gap := self._ledger.chain.gap_holding(commit.versions[0].body.number)) is not None:
            self._bridge.append(commit)
            if commit.versions[-1].body.number == gap.high:
                bridge, self._bridge = tuple(self._bridge), []
                if bridge[0].versions[0].body.number == gap.low + 1:
                    self._ledger.fill_gap(HistoryReply(self._ledger.pinned(gap.low), bridge))

    async def _take_branch(self, first: Commit) -> None:
        """Takes the rest of a bundle whose history differs from this device's, from `first` on."""
        ledger, start = self._ledger, first.versions[0].body
        if ledger.chain.version(start.number - 1).id != start.previous:
            raise BadBundle("That bundle continues another history than this device's; make one without --for.")
        later = (each for each in self._reader.history() if isinstance(each, Commit))
        later = (each for each in later if each.versions[0].body.number >= start.number)
        branch = await trio.to_thread.run_sync(list, islice(later, MAX_BRANCH_VERSIONS))
        self._device.forks.consider(branch)
        if branch[-1].versions[-1].body.generation < ledger.tip.generation:
            raise BadBundle(
                "That bundle's maker has not heard that the volume was recovered; apply a bundle from this device "
                "there, then make a new one."
            )
        if ledger.tip.version.id != branch[-1].id:
            raise BadBundle(
                "That bundle has another history than this device, so its work was not applied; see "
                "`oceanfs-ctl status` on both."
            )
        self._new_versions += ledger.tip.number - start.number + 1

    async def _take_blocks(self) -> list[Message]:
        """Stores the bundle's blocks, and returns the messages that follow them."""
        store, messages, rest = self._device.store, self._reader.messages(), list[Message]()
        while batch := await trio.to_thread.run_sync(_next_batch, messages, BATCH_MESSAGES):
            for message in batch:
                if isinstance(message, Blocks):
                    for name, stored in ((name_for(stored), stored) for stored in message.blocks):
                        if not store.has(name):
                            if not store.space.has_room_for_others:
                                raise DiskFull
                            store.add_block(name, stored)
                            self._new_blocks += 1
                elif not isinstance(message, Genesis | Commit):
                    rest.append(message)
            if len(rest) > MAX_OFFERS:
                raise BadBundle(f"That bundle has more than {MAX_OFFERS:,} updates and votes; connect the two instead.")
        return rest

    async def _take(self, message: Message) -> None:
        match message:
            case NewUpdate() | Candidate() if self._offer_receiver.is_wanted(message):
                self._offer_receiver.check(message)
                try:
                    taken = await self._offer_receiver.take([message], None)
                except Unavailable:
                    self._is_incomplete = True
                else:
                    self._new_updates += len(taken) * isinstance(message, NewUpdate)
                await trio.lowlevel.checkpoint()
            case OrphanedWork() if self._device.adopter is not None:
                self._new_updates += await self._device.adopter.adopt(message, None)
            case NewStatement(statement):
                self._new_votes += self._device.elections.hear(statement)
            case Join(admission):
                self._device.admissions.relayed(admission)
            case NewRenewal(renewal):
                self._device.eligibility.hear(renewal)
            case NewTransfer(transfer):
                self._new_votes += self._device.elections.hear_transfer(transfer)
            case NewMotion(motion):
                self._new_votes += self._device.motions.hear(motion)
            case Equivocation():
                self._device.elections.accusations.hear(message)
            case Forked():
                self._device.forks.hear(message)

    async def _show(self) -> None:
        workspace, replicator = self._device.workspace, self._device.replicator
        if not replicator.is_lazy:
            try:
                await self._device.fetcher.make_whole([self._ledger.tip.version.body.root.name])
            except Unavailable:
                self._is_incomplete = True
        self._device.fetcher.note_arrivals()
        if not self._is_incomplete:
            with trio.move_on_after(SHOW_WAIT_S):
                if workspace is not None:
                    await first_of(workspace.view.catch_up, workspace.until_upgrade_is_needed)
            with trio.move_on_after(1):  # so that the next bundle made here can say that it has all this
                await self._device.changed.until(lambda: replicator.whole_versions > self._ledger.tip.number)


def _for_another(tip: int) -> BadBundle:
    return BadBundle(
        f"That bundle begins after version {tip}, which is this device's newest, so it was made for another device; "
        "make one without --for."
    )


def _next_batch(messages: Iterator[Message], limit: int) -> list[Message]:
    """Takes up to `limit` messages, but stops after one that holds blocks, since that is large."""
    batch: list[Message] = []
    for message in islice(messages, limit):
        batch.append(message)
        if isinstance(message, Blocks):
            break
    return batch
