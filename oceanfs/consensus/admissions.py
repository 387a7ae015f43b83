"""A member's side of a join: checks the request, has it committed, and hands over the history."""

import time
from dataclasses import dataclass

import trio

from oceanfs.history.invitation import Admission
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.commit_log import MIN_SKIPPED_VERSIONS
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.channel import Channel
from oceanfs.net.messages import Genesis, Join, KnownAddresses, Refusal
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peers
from oceanfs.transfer.backfill import HistoryBackfill
from oceanfs.voting.catch_up import PinnedVersion
from oceanfs.voting.membership import NotAdmissible, check_admission

QUORUM_WAIT_S = 5
COMMIT_WAIT_S = 120
MAX_WAITING = 64


@dataclass(frozen=True, slots=True)
class WaitingAdmission:
    """A request to join that waits for a version. `came_here` is false if another member relayed it."""

    admission: Signed[Admission]
    until_s: float
    came_here: bool


class Admissions:
    """Keeps the requests to join until they commit, and answers the newcomers that call this device."""

    def __init__(self, ledger: Ledger, peers: Peers, addresses: AddressBook, backfill: HistoryBackfill) -> None:
        self._ledger, self._peers, self._addresses, self._backfill = ledger, peers, addresses, backfill
        self._waiting: dict[Digest, WaitingAdmission] = {}
        self._checked_at = ledger.roster

    def waiting(self) -> list[WaitingAdmission]:
        """Returns the requests that a proposer may put into the next version."""
        if self._waiting:
            now_s, changed = trio.current_time(), self._checked_at is not self._ledger.roster
            self._waiting = {
                id: each
                for id, each in self._waiting.items()
                if each.until_s > now_s and not (changed and self._objection(each.admission))
            }
        self._checked_at = self._ledger.roster
        return list(self._waiting.values())

    def relayed(self, admission: Signed[Admission]) -> None:
        """Takes a request from another member, which has judged its expiry. A margin allows for clocks that differ."""
        fresh = admission.body.invitation.body.expires_s + 86_400 > self._peers.time_ns(self._ledger.tip) // 10**9
        if fresh and admission.id not in self._waiting and self._objection(admission) is None:
            self._add(admission, came_here=False)

    async def admit(self, channel: Channel, request: Join) -> bool:
        """Answers a newcomer. Asking again is harmless: a device that is already a member just gets the history."""
        admission, chain = request.admission, self._ledger.chain
        try:
            if admission.body.device != channel.remote:
                raise NotAdmissible("The request is for another device; run `oceanfs-ctl join` again.")
            if channel.remote not in self._ledger.roster:
                await self._commit(admission)
        except NotAdmissible as refusal:
            await channel.send(Refusal(str(refusal)))
            return False
        with trio.fail_after(COMMIT_WAIT_S):
            for gap in chain.gaps[::-1]:
                if request.pinned is None or gap.high > max(chain.numbers_named(request.pinned.hex()), default=0):
                    await self._backfill.fetch(gap.low + 1)
        await channel.send(Genesis(chain.version(0)))
        pinned = max(chain.numbers_named(request.pinned.hex()), default=0) if request.pinned else 0
        if pinned < MIN_SKIPPED_VERSIONS:
            pinned = await send_commits(channel, self._ledger, 0, last=pinned)  # skipping could pass over it
        else:
            await channel.send(PinnedVersion(chain.version(pinned), chain.roster_at(pinned)))
        await send_commits(channel, self._ledger, pinned, may_skip=True)
        await channel.send(KnownAddresses(self._addresses.shared_with(channel.stream.remote_host)))
        return True

    def file(self, admission: Signed[Admission]) -> None:
        """Takes a request whose newcomer is not connected, or raises NotAdmissible."""
        self._check(admission)
        self._add(admission, came_here=True)

    async def carried(self, admission: Signed[Admission]) -> None:
        """Takes a request from a bundle. With no quorum in reach it goes into a candidate, which bundles carry on."""
        self.file(admission)
        if self._peers.has_quorum():
            deadline_s = trio.current_time() + QUORUM_WAIT_S
            await self._ledger.changed.until(lambda: admission.body.device in self._ledger.roster, deadline_s)

    def _check(self, admission: Signed[Admission]) -> None:
        check_admission(admission, self._ledger.tip)
        if admission.body.invitation.body.expires_s <= time.time():
            raise NotAdmissible("This token has expired; run `oceanfs-ctl invite` for a new one.")

    async def _commit(self, admission: Signed[Admission]) -> None:
        ledger, newcomer = self._ledger, admission.body.device
        self._check(admission)
        signals = ledger.changed | self._peers.changed
        if not await signals.until(self._peers.has_quorum, trio.current_time() + QUORUM_WAIT_S):
            raise NotAdmissible(
                "Too few of the volume's voters are online to admit a device; start them and join again with the "
                "same token."
            )
        self._add(admission, came_here=True)
        with trio.move_on_after(COMMIT_WAIT_S):
            await self._ledger.changed.until(lambda: all(each.admission != admission for each in self.waiting()))
        if newcomer not in ledger.roster:
            check_admission(admission, ledger.tip)
            raise TimeoutError

    def _add(self, admission: Signed[Admission], *, came_here: bool) -> None:
        if len(self.waiting()) < MAX_WAITING:
            self._waiting[admission.id] = WaitingAdmission(admission, trio.current_time() + COMMIT_WAIT_S, came_here)
            self._ledger.changed.fire()

    def _objection(self, admission: Signed[Admission]) -> NotAdmissible | None:
        try:
            check_admission(admission, self._ledger.tip)
        except NotAdmissible as objection:
            return objection
        return None


async def send_commits(
    channel: Channel, ledger: Ledger, after: int, *, may_skip: bool = False, last: int | None = None
) -> int:
    """Sends the commits up to the one with version `last`, or else to the tip, and returns the last version sent."""
    while after < (ledger.tip.number if last is None else last):
        await channel.send(sent := ledger.commits.next_for(after, may_skip=may_skip))
        after = sent.last.number
    return after
