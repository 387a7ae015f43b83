"""The handlers that submit the library's transactions and report their outcomes."""

import re
from dataclasses import replace
from functools import partial
from typing import cast

import trio

from oceanfs.api.library import AwaitOutcome, Submit
from oceanfs.api.library_results import Outcome, TransactionStatus
from oceanfs.api.protocol import LENGTH_BYTES, MAX_PIECE_BYTES
from oceanfs.commands.agreement.updates import ARRIVAL_WAIT_S
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.library.lookup import Lookup, version_result
from oceanfs.commands.library.shared_paths import refuse_shared_now
from oceanfs.commands.library.transactions import publish_transaction, writable
from oceanfs.device import Device
from oceanfs.encoding.records import decode
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import NoSuchVersion, NotFound
from oceanfs.history.version import GuardVerdict
from oceanfs.keys.signed import Digest
from oceanfs.ledger.ledger import UpdateState
from oceanfs.volume.transaction import Action, Branch, Condition, Predicate, Transaction
from oceanfs.volume.where import Missing

RECORD_PATIENCE_S = 30


@handles(Submit)
async def submit(context: Context, request: Submit, caller: Caller[None]) -> str:
    device = context.device

    async def piece() -> bytes:
        if (size_bytes := int.from_bytes(await caller.receive(LENGTH_BYTES))) > MAX_PIECE_BYTES:
            raise Malformed("A piece of a file is too long.")
        return await caller.receive(size_bytes)

    writable(device)
    given = decode(Transaction, _from_hex(request.transaction_hex))
    lookup = Lookup(device, Missing.WAIT, RECORD_PATIENCE_S)
    await lookup.get(refuse_shared_now, context, _paths_in(given))
    rooted = replace(given, branches=await lookup.get(lambda: tuple(map(partial(_rooted, device), given.branches))))
    await caller.ask_for_bytes()
    return (await publish_transaction(device, rooted, piece)).hex()


@handles(AwaitOutcome)
async def await_outcome(context: Context, request: AwaitOutcome) -> Outcome:
    device = context.device
    update, signal = Digest(_from_hex(request.id)), device.changed
    lookup, ledger = Lookup(device, Missing.WAIT, request.timeout_s), device.ledger
    with trio.move_on_after(min(lookup.timeout_s, ARRIVAL_WAIT_S)):  # it may be another device's
        await signal.until(lambda: ledger.status_of(update) is not None)
    if ledger.status_of(update) is None:
        raise NotFound(f"This device has not heard of a transaction {request.id}; check the id, or `oceanfs-ctl sync`.")
    with trio.move_on_after(lookup.timeout_s):
        await signal.until(lambda: ledger.status_of(update) is not UpdateState.TENTATIVE)
    outcome = _report(device, update)
    if outcome.status == "committed":
        await lookup.let_mount_follow()
    return outcome


def _paths_in(transaction: Transaction) -> list[bytes]:
    paths = [each.path for branch in transaction.branches for each in branch.conditions]
    paths += [each.path for each in transaction.edits()]
    return paths + [each.other for each in transaction.edits() if each.action is Action.RENAME]


def _rooted(device: Device, branch: Branch) -> Branch:
    return replace(branch, conditions=tuple(map(partial(_with_root, device), branch.conditions)))


def _with_root(device: Device, condition: Condition) -> Condition:
    """Makes a `version_is` condition compare roots.

    If it compared numbers, an aborted transaction would make others abort, and two that retry could do so for ever.
    """
    if condition.test is not Predicate.VERSION_IS:
        return condition
    chain = device.ledger.chain
    if chain.record_number(condition.number) != condition.number:
        return condition  # The version is pruned, and its VGUID equals no root, so the condition fails.
    if condition.number > chain.tip.number or (version := chain.version(condition.number)).id != condition.digest:
        raise NoSuchVersion(f"This device has no such version {condition.number}; use one that was read here.")
    return replace(condition, digest=version.body.root.name)


def _report(device: Device, update: Digest) -> Outcome:
    chain, status = device.ledger.chain, cast(TransactionStatus, device.ledger.status_of(update) or UpdateState.ABORTED)
    if (number := chain.number_applying(update)) is None:
        return Outcome(update.hex(), status)
    version = chain.version(chain.record_number(number))
    verdict = next((stamp.verdict for stamp in version.body.applied if stamp.update == update), None) or GuardVerdict()
    decided = version_result(device, version)
    return Outcome(update.hex(), status, decided, verdict.alternative, verdict.change, verdict.errno)


def _from_hex(text: str) -> bytes:
    if len(text) % 2 or not re.fullmatch("[0-9a-f]+", text):
        raise Malformed("Expected hexadecimal digits.")
    return bytes.fromhex(text)
