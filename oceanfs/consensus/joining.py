"""A newcomer's side of a join. It believes only what leads by certificates from the token's version to itself."""

import os
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import trio

from oceanfs.blocks.store import Store
from oceanfs.consensus.admissions import COMMIT_WAIT_S, QUORUM_WAIT_S
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.errors import OceanError
from oceanfs.history.invitation import Admission, KeyClaim
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.token import RelayContact, Token
from oceanfs.net.address import Address
from oceanfs.net.channel import OTHER_VOLUME, Channel, Endpoint, OlderProtocol
from oceanfs.net.messages import Dismissed, Genesis, Hello, Join, KnownAddresses, Message, Refusal, Unrecognised
from oceanfs.net.sockets import Disconnected, accept, connect
from oceanfs.peers.addresses import AddressBook
from oceanfs.relay.line import NotAtRelay, open_line
from oceanfs.relay.names import RelayTicket
from oceanfs.voting.catch_up import PinnedVersion, SkippingCommit
from oceanfs.voting.version_run import Commit, InvalidRun, check_genesis

CALL_WAIT_S = 60
NEXT_WAY_S = 0.25
"""While a call goes unanswered, the next way is tried after this long."""
INVITER_WAIT_S = 5
"""An inviter that was alone connects to its relay only as it makes the token."""
ANSWER_WAIT_S = QUORUM_WAIT_S + COMMIT_WAIT_S + 10

Way = Address | RelayContact


class NotAdmitted(OceanError):
    """The join failed, and left the volume as it was."""


class JoinInterrupted(OceanError):
    """The join was cut short. Its request may yet commit, so the device must keep its identity."""


@dataclass(frozen=True, slots=True)
class Newcomer:
    """A device that wants to join, with its token and its choices."""

    identity: Identity
    token: Token
    name: str
    name_is_fixed: bool
    lazy: bool = False

    def request(self, *, by_bundle: bool = False) -> Join:
        keys, invitation = self.identity, self.token.invitation
        claim = sign(keys, KeyClaim(invitation.id, keys.id, keys.exchange_key)) if invitation.body.for_guest else None
        admission = Admission(
            invitation, keys.id, keys.exchange_key, self.name, self.name_is_fixed, self.lazy, by_bundle, claim
        )
        return Join(sign(Identity(self.token.one_time_seed), admission), self.token.pinned)


def check_history(ledger: Ledger, token: Token, identity: Identity, informant: DeviceId) -> None:
    if not ledger.chain.numbers_named(token.pinned.hex()):
        raise InvalidRun("The history offered is not the one in the token.")
    if identity.id not in ledger.roster or informant not in ledger.roster:
        raise InvalidRun("The history offered does not list both devices.")
    check_key(ledger, identity)


def check_key(ledger: Ledger, identity: Identity) -> None:
    """Raises Malformed if a member is to have the volume's key, and what was wrapped for it does not open the tip."""
    member = ledger.roster[identity.id]
    if member.role.holds_key:
        ledger.tip.version.body.root.open(
            VolumeSecret.unwrapped(member.wrapped_secret, identity, ledger.tip.volume, ledger.roster.earlier_secrets)
        )


def _skip(ledger: Ledger, later: Tip) -> None:
    if later.number <= ledger.tip.number or later.volume != ledger.tip.volume:
        raise InvalidRun("The history offered is out of order.")
    ledger.skip_to(later)


async def _call_by_relay(contact: RelayContact) -> socket.socket:
    deadline_s = trio.current_time() + INVITER_WAIT_S
    async with open_line(contact.relay, RelayTicket(os.urandom(32))) as line:
        while True:
            try:
                return await line.call(contact.name)
            except NotAtRelay:
                if trio.current_time() > deadline_s:
                    raise Disconnected("the inviting device is not connected to it") from None
            await trio.sleep(NEXT_WAY_S)


async def _first_to_answer(ways: list[Way], failures: dict[Way, str]) -> tuple[Way, socket.socket] | None:
    """Starts the calls in order, and gives up the rest when one is answered. Each that fails goes into `failures`."""
    answered: list[tuple[Way, socket.socket]] = []

    async def call(way: Way, failed: trio.Event) -> None:
        try:
            answered.append((way, await (connect(way) if isinstance(way, Address) else _call_by_relay(way))))
            nursery.cancel_scope.cancel()
        except Disconnected as failure:
            failures[way] = str(failure)
            failed.set()

    async with trio.open_nursery() as nursery:
        for way in ways:
            nursery.start_soon(call, way, failed := trio.Event())
            with trio.move_on_after(NEXT_WAY_S):
                await failed.wait()
    for _, spare in answered[1:]:
        spare.close()
    return answered[0] if answered else None


class JoinAttempt:
    """Sends a newcomer's request to a member, and stores the history that comes back."""

    def __init__(self, newcomer: Newcomer, store: Store) -> None:
        self._identity, self._token, self._store = newcomer.identity, newcomer.token, store
        self._volume = newcomer.token.invitation.body.volume
        self._endpoint = Endpoint(self._identity, self._volume)
        self._request = newcomer.request()
        self.has_asked = self.was_refused = False

    async def by_calling(self, ways: list[Way]) -> None:
        failures: dict[Way, str] = {}
        while made := await _first_to_answer([way for way in ways if way not in failures], failures):
            way, plain = made
            try:
                return await self._over(plain, way if isinstance(way, Address) else None, dialled=True)
            except Disconnected as failure:
                failures[way] = str(failure)
        tried = (f"{way if isinstance(way, Address) else f'the relay {way.relay}'} ({failures[way]})" for way in ways)
        other = "" if self._token.contact else " or after `config relay`"
        raise NotAdmitted(
            f"Cannot reach the volume at {' or '.join(tried)}; check that the inviting device is running and "
            f"online, or invite again with --address{other}."
        )

    async def by_being_called(self, listener: socket.socket, valid_for_s: float) -> None:
        deadline_s = trio.current_time() + min(max(valid_for_s, 2), CALL_WAIT_S)
        while True:
            with trio.move_on_at(deadline_s) as limit:
                plain = await accept(listener)
            if limit.cancelled_caught:
                raise NotAdmitted(
                    f"No call came from the inviting device within {CALL_WAIT_S} s; check that it is running, that "
                    f"it can reach {self._token.dial}, and that the token has not been used."
                )
            try:
                return await self._over(plain, None, dialled=False)
            except Disconnected:
                continue  # someone else's call

    async def _over(self, plain: socket.socket, address: Address | None, *, dialled: bool) -> None:
        try:
            async with self._endpoint.channel(plain, dialled=dialled) as channel:
                await channel.send(self._request)
                greeting = await _in_time(channel.receive_greeting)
                if isinstance(greeting, Dismissed):
                    self.was_refused = True
                    raise NotAdmitted("This device's key has left that volume; join from an empty state directory.")
                if not isinstance(greeting, Hello | Unrecognised):
                    raise Disconnected(OTHER_VOLUME)
                self.has_asked = True
                await self._take_history(channel, address)
        except OlderProtocol:
            raise NotAdmitted(
                f"The inviting device{'' if address is None else f', at {address},'} runs an older OceanFS; upgrade it "
                "there, then join again with the same token."
            ) from None
        except NewerFormat:
            raise
        except (Disconnected, Malformed, InvalidRun) as failure:
            cause = str(failure).rstrip(".")
            if not self.has_asked:
                raise Disconnected(cause) from None
            raise JoinInterrupted(
                f"The join did not finish ({cause}); check that a writer and most voters are online, then run the "
                "same command again."
            ) from None

    async def _take_history(self, channel: Channel, address: Address | None) -> None:
        answer = await _in_time(channel.receive)
        if isinstance(answer, Refusal):
            self.has_asked, self.was_refused = False, True
            raise NotAdmitted(answer.reason[:500])
        if not isinstance(answer, Genesis):
            raise Malformed("The answer was not the volume's history.")
        check_genesis(answer.version, self._volume)
        ledger = Ledger(self._store, answer.version)
        channel.trust()
        while isinstance(answer := await _in_time(channel.receive), PinnedVersion | SkippingCommit | Commit):
            if isinstance(answer, PinnedVersion):
                _skip(ledger, answer.tip(self._token.pinned))
            else:
                ledger.take(answer, is_vouched=ledger.roster.may_write(channel.remote))
            if self._store.checkpoint_is_due:
                await self._store.checkpoint()
        if not isinstance(answer, KnownAddresses):
            raise Malformed("The answer was not the volume's history.")
        check_history(ledger, self._token, self._identity, channel.remote)
        book = AddressBook(self._store)
        book.note_heard(answer.addresses, ledger.roster)
        if address is not None:
            book.note_found(channel.remote, address)


async def _in_time(receive: Callable[[], Awaitable[Message]]) -> Message:
    with trio.move_on_after(ANSWER_WAIT_S):
        return await receive()
    raise Disconnected("no answer came")
