"""What a simulated device still has after a crash."""

from dataclasses import dataclass, field

from oceanfs.history.invitation import Admission
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.signed import Digest, Signed
from oceanfs.voting.runs import Candidate, Commit
from oceanfs.voting.statement import Statement


@dataclass
class Disk:
    tip: Tip
    commits: list[Commit] = field(default_factory=list)
    applied: set[Digest] = field(default_factory=set)
    pending: dict[Digest, Signed[Update]] = field(default_factory=dict)
    last_update: Digest | None = None
    admissions: list[Signed[Admission]] = field(default_factory=list)
    """Those that this device has undertaken to carry to the voters."""
    statements: list[Signed[Statement]] = field(default_factory=list)
    """Its own, in the election after `tip`."""
    candidates: dict[Vguid, Candidate] = field(default_factory=dict)
    """Those that its statements name."""

    def install(self, commit: Commit) -> None:
        self.commits.append(commit)
        self.tip = self.tip.after(commit.versions[-1])
        self.applied.update(stamp.update for version in commit.versions for stamp in version.body.applied)
        self.pending = {id: update for id, update in self.pending.items() if id not in self.applied}
        self.admissions = [admission for admission in self.admissions if admission.body.device not in self.tip.roster]
        self.statements, self.candidates = [], {}

    def ready(self) -> tuple[list[Signed[Update]], Vector]:
        """The pending updates that can be applied, in causal order, and the vector after them."""
        ready: dict[Digest, Signed[Update]] = {}
        vector = self.tip.version.body.vector
        for update in sorted(self.pending.values(), key=lambda update: (update.body.seen.total(), update.id)):
            if update.body.is_ready(vector, lambda id: id in ready or id in self.applied):
                ready[update.id] = update
                vector = vector.including(update.body.writer, update.body.counter)
        return list(ready.values()), vector
