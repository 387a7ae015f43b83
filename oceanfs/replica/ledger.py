"""What has committed and what is tentative, moved forward together."""

from collections.abc import Iterable

from oceanfs.blocks.store import Change, Store
from oceanfs.blocks.table import Table
from oceanfs.history.chain import Chain, number_key
from oceanfs.history.pending import Pending
from oceanfs.history.roster import Roster
from oceanfs.history.version import Tip, Version
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.runs import Commit, InvalidRun, check_commit


class Ledger:
    def __init__(self, store: Store, genesis: Signed[Version] | None = None) -> None:
        self.chain = Chain(store, genesis)
        self.pending = Pending(store, self.chain)
        self._certificates = Table(store, "certificate", Certificate)
        self._latest: Commit | None = None

    @property
    def tip(self) -> Tip:
        return self.chain.tip

    @property
    def roster(self) -> Roster:
        return self.chain.tip.roster

    def is_news(self, commit: Commit) -> bool:
        """Checks a commit from elsewhere. True if it is the next one, False if it is here already."""
        number = commit.versions[-1].body.number
        if number > self.tip.number:
            check_commit(commit, self.tip)
            return True
        if self.chain.version(number).id != commit.id:
            raise InvalidRun(f"Another device has a different version {number}.")
        return False

    def install(self, commit: Commit, along: Iterable[Change] = ()) -> None:
        certificate = self._certificates.put(number_key(commit.versions[-1].body.number), commit.certificate)
        self.chain.extend(commit.versions, [certificate, *self.pending.rows_settled_by(commit.versions), *along])
        self.pending.settle(commit.versions)
        self._latest = commit

    def ratifiers(self) -> set[DeviceId]:
        """Of the newest version."""
        certificate = self._certificates.get(number_key(self.tip.number))
        return set() if certificate is None else {each.body.voter for each in certificate.ratifications}

    def commit_after(self, number: int) -> Commit:
        """The run that follows a version before the tip."""
        if self._latest is not None and self._latest.versions[0].body.number == number + 1:
            return self._latest
        last = next(self._certificates.keys_from(number_key(number + 1)))
        versions = tuple(self.chain.version(each) for each in range(number + 1, int.from_bytes(last) + 1))
        return Commit(versions, self._certificates[last])
