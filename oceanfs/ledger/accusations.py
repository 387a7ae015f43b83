"""Signed proof of lying. One is kept for each liar, and passed to every member."""

import logging
from contextlib import suppress

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.statement_log import Equivocation

log = logging.getLogger(__name__)


class Accusations:
    """Stores the first valid proof against each voter."""

    def __init__(self, store: Store, ledger: Ledger) -> None:
        self._store, self._ledger = store, ledger
        self._table = Table(store, "perjury", Equivocation)  # the name is part of the stored format
        self._proofs = {proof.said.voter: proof for proof in self._table.values()}

    def against_members(self) -> list[Equivocation]:
        """Returns the proofs against voters that are still members."""
        return [proof for voter, proof in self._proofs.items() if voter in self._ledger.roster]

    def hear(self, proof: Equivocation) -> None:
        voter, number, ledger = proof.said.voter, proof.said.election - 1, self._ledger
        is_checkable = number >= 0 and ledger.chain.find(number) is not None
        if voter in self._proofs or not (is_checkable and proof.is_proved(ledger.chain.tip_at(number))):
            return
        log.warning("%s lied in election %d", ledger.roster.name_of(voter), number + 1)
        with suppress(DiskFull):
            self._store.write([self._table.put(voter, proof)])
        self._proofs[voter] = proof
        self._ledger.changed.fire()
