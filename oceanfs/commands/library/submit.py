"""The library's transactions."""

import re
from dataclasses import replace
from typing import cast

import trio

from oceanfs.api.answers import Outcome, Status
from oceanfs.api.conversation import LENGTH_BYTES, MAX_PIECE_BYTES
from oceanfs.commands.agreement.calls import ARRIVAL_WAIT_S
from oceanfs.commands.control import Caller, call
from oceanfs.commands.library.lookup import Lookup
from oceanfs.commands.library.read import named
from oceanfs.commands.library.transactions import submit, writable
from oceanfs.device import Device
from oceanfs.encoding.records import decode
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import NoSuchVersion, NotFound
from oceanfs.history.version import GuardVerdict
from oceanfs.keys.signed import Digest
from oceanfs.ledger.ledger import Fate
from oceanfs.volume.transaction import Branch, Condition, Test, Transaction
from oceanfs.volume.where import Missing

RECORD_PATIENCE_S = 30


class TransactionCalls:
    def __init__(self, device: Device) -> None:
        self._device, self._ledger = device, device.ledger

    @call
    async def submit(self, transaction: str, caller: Caller) -> str:
        """Its one item asks for the payloads. A caller that hangs up before their end has submitted nothing."""

        async def piece() -> bytes:
            if (size_bytes := int.from_bytes(await caller.receive(LENGTH_BYTES))) > MAX_PIECE_BYTES:
                raise Malformed("A piece of a file is too long.")
            return await caller.receive(size_bytes)

        writable(self._device)
        given = decode(Transaction, _from_hex(transaction))
        lookup = Lookup(self._device, Missing.WAIT, RECORD_PATIENCE_S)
        rooted = replace(given, branches=await lookup.get(lambda: tuple(map(self._rooted, given.branches))))
        await caller.ask_for_bytes()
        return (await submit(self._device, rooted, piece)).hex()

    @call
    async def outcome(self, id: str, timeout_s: float | None) -> Outcome:
        """Still tentative at the timeout."""
        update, signal = Digest(_from_hex(id)), self._device.changed
        lookup, ledger = Lookup(self._device, Missing.WAIT, timeout_s), self._ledger
        with trio.move_on_after(min(lookup.timeout_s, ARRIVAL_WAIT_S)):  # it may be another device's
            await signal.until(lambda: ledger.status_of(update) is not None)
        if ledger.status_of(update) is None:
            raise NotFound(f"This device has not heard of a transaction {id}; check the id, or `oceanfs-ctl sync`.")
        with trio.move_on_after(lookup.timeout_s):
            await signal.until(lambda: ledger.status_of(update) is not Fate.TENTATIVE)
        outcome = self._report(update)
        if outcome.status == "committed":
            await lookup.let_mount_follow()
        return outcome

    def _rooted(self, branch: Branch) -> Branch:
        return replace(branch, conditions=tuple(map(self._with_root, branch.conditions)))

    def _with_root(self, condition: Condition) -> Condition:
        """By number, an aborted transaction would make others abort, and two that retry could do so for ever."""
        if condition.test is not Test.VERSION_IS:
            return condition
        chain = self._ledger.chain
        if condition.number > chain.tip.number or (version := chain.version(condition.number)).id != condition.digest:
            raise NoSuchVersion(f"This device has no such version {condition.number}; use one that was read here.")
        return replace(condition, digest=version.body.root.name)

    def _report(self, update: Digest) -> Outcome:
        chain, status = self._ledger.chain, cast(Status, self._ledger.status_of(update) or Fate.ABORTED)
        if (number := chain.number_applying(update)) is None:
            return Outcome(update.hex(), status)
        version = chain.version(number)
        verdict = (
            next((stamp.verdict for stamp in version.body.applied if stamp.update == update), None) or GuardVerdict()
        )
        decided = named(self._device, version)
        return Outcome(update.hex(), status, decided, verdict.alternative, verdict.change, verdict.errno)


def _from_hex(text: str) -> bytes:
    if len(text) % 2 or not re.fullmatch("[0-9a-f]+", text):
        raise Malformed("Expected hexadecimal digits.")
    return bytes.fromhex(text)
