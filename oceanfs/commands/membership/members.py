"""The calls that change who is a member, and in what role."""

import trio

from oceanfs.archive.objects import ArchiveOwner
from oceanfs.commands.control import call
from oceanfs.commands.membership.retiring import retire
from oceanfs.commands.mounting import Mounting
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import Motion, Revocation, RoleChange
from oceanfs.history.roster import Member, Role
from oceanfs.keys.signed import Signed
from oceanfs.statedir.directory import StateDirectory
from oceanfs.voting.amendments import AlreadySo

QUORUM_WAIT_S = 3
COMMIT_WAIT_S = 30


async def until_carried(
    device: Device, motion: Signed[Motion], promise: str = "That is filed, and takes effect"
) -> None:
    await device.store.sync()
    with trio.move_on_after(QUORUM_WAIT_S):
        await device.changed.until(lambda: device.can_commit or motion not in device.motions.waiting())
    with trio.move_on_after(COMMIT_WAIT_S if device.can_commit else 0):
        await device.motions.outcome(motion)
    if motion in device.motions.waiting():
        raise OceanError(f"{promise} only when a quorum of voters has committed it; see `oceanfs-ctl status`.")
    if not device.ledger.chain.is_applied(motion.id):
        device.motions.check(motion.body.action)
        raise OceanError("The volume changed meanwhile, and that came to nothing; try again.")


class MemberCalls:
    def __init__(self, state: StateDirectory, device: Device, mounting: Mounting) -> None:
        self._state = state
        self._device, self._mounting = device, mounting

    @call
    async def set_member(self, name: str, role: Role | None, voter: bool | None) -> bool:
        """Whether that changed anything."""
        member = self._device.ledger.roster.named(name)
        if role is not None and member.role.may_write and not role.may_write:
            await self._take_last_work_of(member)
        try:
            await until_carried(self._device, self._device.motions.move(RoleChange(member.id, role, voter)))
        except AlreadySo:
            filed = (motion.body.action for motion in self._device.motions.waiting())
            if any(isinstance(action, RoleChange) and action.device == member.id for action in filed):
                raise OceanError(
                    f"Another change to {name} is filed; run this again when a quorum of voters has committed that."
                ) from None
            return False
        return True

    @call
    async def revoke(self, name: str, with_keys: bool) -> None:
        roster = self._device.ledger.roster
        departed = [each.member for each in roster.departed if each.member.name == name]
        is_present = any(each.name == name for each in roster.members)
        member = departed[-1] if departed and not is_present else roster.named(name)
        if member.id == self._device.id:
            raise OceanError(
                "A device cannot revoke itself; run `oceanfs-ctl retire`, or revoke it from another admin."
            )
        await until_carried(self._device, self._device.motions.move(Revocation(member.id, with_keys)))

    @call
    async def retire(self, timeout_s: float) -> str:
        self._device.require_live()
        self._require_no_fragments()

        with trio.move_on_after(max(timeout_s, 0)):
            return await retire(self._device, self._mounting.unmount_to_retire)
        if self._device.motions.is_retiring(self._device.id) or self._device.dismissal.is_unannounced:
            raise OceanError(
                f"After {timeout_s:g} s this device has not left, but its retirement is filed and takes effect when a "
                "quorum has committed it; keep it running until `oceanfs-ctl status` says so."
            )
        roster = self._device.ledger.roster
        is_near = any(each in roster and not roster[each].lazy for each in self._device.peers.by_id)
        advice = "wait until one has fetched it," if is_near else "connect to a member that is not lazy"
        raise OceanError(
            f"After {timeout_s:g} s no device that is staying has confirmed that it holds this one's work, so keep the "
            f"state directory; {advice} and run this again."
        )

    def _require_no_fragments(self) -> None:
        """Their archiver may have offloaded, and a device that has left is soon deleted."""
        tip = self._device.ledger.tip
        for member in tip.roster.members:
            if any((folder := self._state.fragments / ArchiveOwner(tip.volume, member.id).folder).glob("*")):
                raise OceanError(
                    f"This device keeps part of {member.name}'s archive, perhaps the only copy; on {member.name}, run "
                    f"`oceanfs-ctl archive set` without this device and then `archive now`, or else move {folder} "
                    "away, and retire after that."
                )

    async def _take_last_work_of(self, member: Member) -> None:
        """The version that demotes a writer voids what it has pending."""
        with trio.move_on_after(QUORUM_WAIT_S if self._device.can_commit else 0):
            if member.id == self._device.id:
                await self._device.readable().publisher.publish_durably()
            await self._device.changed.until(
                lambda: all(each.body.writer != member.id for each in self._device.ledger.pending)
            )
