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
from oceanfs.commands.bundles.gaps import GapFiller
from oceanfs.commands.bundles.packing import BATCH_MESSAGES, until_election_idle
from oceanfs.commands.handlers import Context, handles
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
from oceanfs.voting.catch_up import HistoryStep, SkippingCommit, commit_of, start_of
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
            now_ns = min(self._device.peers.time_ns(self._ledger.tip), label.position.time_ns)
            self._device.replicator.give_up_on_expired(now_ns, self._ledger.tip.number + 1)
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
        device, history, shared = self._device, self._reader.history(), 0
        is_vouched = self._ledger.roster.may_write(self._reader.label.sender)
        filler = GapFiller(self._ledger, device.backfill, is_vouched=is_vouched)
        while batch := await trio.to_thread.run_sync(_next_batch, history, BATCH_MESSAGES):
            for step in (each for each in batch if isinstance(each, HistoryStep)):
                tip = self._ledger.tip.number
                if start_of(step) > tip:
                    raise _for_another(tip)
                if only_check:
                    return
                is_shared = self._ledger.chain.numbers_named(base.hex()) if (base := commit_of(step).base) else []
                shared = step.last.number if is_shared else shared
                if device.forks.parts_from(step):
                    await self._take_branch(shared)
                    return
                self._accept(step)
                filler.gather(step)
                self._new_versions += self._ledger.tip.number - tip
                await trio.lowlevel.checkpoint()
        await filler.fill()
        if (self._reader.label.position.tip or 0) > self._ledger.tip.number:
            raise _for_another(self._ledger.tip.number)

    def _accept(self, step: HistoryStep) -> None:
        """Of its own dismissal it takes only the motion, so the device still shows its unsent work."""
        device, ledger = self._device, self._ledger
        if isinstance(step, SkippingCommit) and step.base.body.number > ledger.tip.number:
            device.elections.skip(step)
        commit, change = commit_of(step), step.last.change
        if change is not None and device.id not in change.roster and ledger.is_news(commit):
            for motion in change.motions:
                device.departures.hear(motion)
            raise BadBundle("By that bundle this device is no longer a member; copy out your work, and join anew.")
        device.elections.accept(commit)

    async def _take_branch(self, shared: int) -> None:
        """Takes the rest of a bundle whose history differs from this device's, from the commit ending at `shared`."""
        ledger = self._ledger
        if not shared:
            raise BadBundle("That bundle continues another history than this device's; make one without --for.")
        later = (
            each for each in self._reader.history() if isinstance(each, HistoryStep) and each.last.number >= shared
        )
        branch, tip = self._device.forks.branch(), ledger.tip
        while batch := await trio.to_thread.run_sync(list, islice(later, BATCH_MESSAGES)):
            for step in batch:
                branch.add(step)
        self._device.forks.consider(branch, self._reader.label.sender)
        tip = branch.tip or tip
        if tip.generation < ledger.tip.generation:
            raise BadBundle(
                "That bundle's maker has not heard that the volume was recovered; apply a bundle from this device "
                "there, then make a new one."
            )
        if ledger.tip.version.id != tip.version.id:
            raise BadBundle(
                "That bundle has another history than this device, so its work was not applied; see "
                "`oceanfs-ctl status` on both."
            )
        self._new_versions += ledger.tip.number - branch.line[0].base.body.number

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
