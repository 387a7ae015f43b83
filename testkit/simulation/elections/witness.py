"""Shows the referee what an honest device has promised, by reading the rows that become durable on its disk."""

from collections.abc import Callable, Sequence

from oceanfs.blocks import table
from oceanfs.blocks.store import RowChange
from oceanfs.history.transfer import Transfer
from oceanfs.history.version import Vguid
from oceanfs.keys.signed import Signed
from oceanfs.voting.statement import Statement
from oceanfs.voting.version_run import Candidate
from testkit import signing
from testkit.simulation.elections.referee import Referee


class Witness:
    """Watches one disk through all its restarts."""

    def __init__(self, name: str, referee: Referee) -> None:
        self._name, self._id, self._referee = name, signing.identity(name).id, referee
        self._blocks: set[bytes] = set()
        self._candidates: dict[Vguid, Candidate] = {}
        self.listener: Callable[[Statement | Transfer], None] | None = None
        """It is told of the same promises as the referee, afterwards, and may stop the device."""

    def see(self, changes: Sequence[RowChange]) -> None:
        """Takes one atomic write."""
        if self._id in self._referee.liars:
            return
        signed: list[Signed[Statement] | Signed[Transfer]] = []
        for change in changes:
            kind, _, key = change.key.partition(b"/")
            if change.value is None:
                if kind == b"candidate":
                    self._candidates.pop(key, None)
            elif kind == b"block":
                self._blocks.add(key)
            elif kind == b"candidate":
                self._candidates[key] = table.decode(Candidate, change.value)
            elif kind == b"said":
                signed.append(table.decode(Signed[Statement], change.value))
            elif kind == b"transfers":
                signed += table.decode(tuple[Signed[Transfer], ...], change.value)
        own = {each.id: each.body for each in signed if each.body.signer == self._id}
        new = [made for id, made in own.items() if id not in self._referee.durable]
        self._referee.durable.update(own)
        for made in new:
            self._report(made)
        for made in new if self.listener else ():
            self.listener(made)

    def _report(self, made: Statement | Transfer) -> None:
        if isinstance(made, Transfer):
            self._referee.transferred(self._name, made)
        else:
            stored = [id for id, each in self._candidates.items() if self._blocks.issuperset(each.roots)]
            self._referee.said(self._name, made, stored)
