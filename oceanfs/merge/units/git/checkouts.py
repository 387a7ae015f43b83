"""Decides whose state each checkout keeps. Its `HEAD`, its index and its files must all be those of one commit."""

from collections.abc import Iterable
from dataclasses import dataclass

from oceanfs.merge.units.git import layout
from oceanfs.merge.units.git.entries import Oid, is_oid
from oceanfs.merge.units.git.plan import Plan
from oceanfs.merge.units.git.refs import RefMerge
from oceanfs.merge.units.git.state import GitState, Head
from oceanfs.volume.conflict import DisplacedCheckout

_AUTOSTASHES = (b"MERGE_AUTOSTASH", *(name + b"/autostash" for name in layout.REBASES))
PAUSING_COMMANDS = {b"MERGE_HEAD": "merge", b"CHERRY_PICK_HEAD": "cherry-pick", b"REVERT_HEAD": "revert"}
PAUSING_COMMANDS |= {name + b"/onto": "rebase" for name in layout.REBASES}


@dataclass(slots=True)
class Checkout:
    """A checkout's `HEAD` as the writer saw it (`was`), as we have it (`mine`), and as the writer left it."""

    prefix: bytes
    """The prefix of the checkout's files in git's own directory."""
    was: Head | None
    mine: Head | None
    other: Head | None
    follows: bool = False
    """Whether the checkout goes where the writer took it. Otherwise ours stays."""

    @property
    def has_diverged(self) -> bool:
        """Whether the writer's files, before or after its update, are based on something other than the result."""
        return self.mine != self.was or not (self.follows or self.other == self.was)

    @property
    def tips(self) -> tuple[Oid | None, Oid | None, Oid | None]:
        """The commits that are checked out in `was`, `mine` and `other`."""
        was, mine, other = (None if head is None else head.tip for head in (self.was, self.mine, self.other))
        return was, mine, other


def settle_checkouts(plan: Plan, refs: RefMerge) -> tuple[list[Checkout], set[bytes]]:
    """Returns the checkouts, and the branches that our side keeps checked out."""
    prefixes = sorted({prefix for state in (plan.was, plan.mine, plan.other) for prefix in state.checkouts()})
    checkouts = [Checkout(each, plan.was.head(each), plan.mine.head(each), plan.other.head(each)) for each in prefixes]
    for checkout in checkouts:
        checkout.follows = _may_follow(plan, checkout)
    while True:  # a checkout that stays ours holds its branch, which another may have wanted
        held = {branch for each in checkouts if not each.follows for branch in _held_by(plan.mine, each)}
        stuck = [each for each in checkouts if each.follows and each.mine and has_lost_branch(refs, each, held)]
        if not stuck:
            return checkouts, held
        stuck[0].follows = False


def has_lost_branch(refs: RefMerge, checkout: Checkout, held: set[bytes]) -> bool:
    """Whether the writer's branch ends elsewhere than its files are."""
    other = checkout.other
    return other is not None and other.branch is not None and refs.outcome(other.branch, held) != other.tip


def autostashes(state: GitState, checkout: Checkout) -> set[Oid]:
    """Returns the stashes in which a command in progress has put away uncommitted work."""
    return {oid for name in _AUTOSTASHES if (oid := state.loose(checkout.prefix + name)) and is_oid(oid)}


def displacement(plan: Plan, checkout: Checkout) -> DisplacedCheckout | None:
    """Returns what the writer was doing in a checkout that stays ours, if it will want to go back to that."""
    mine, other = checkout.mine, checkout.other
    if mine is None or other is None or other == mine or plan.mine.is_bare_at(checkout.prefix):
        return None
    branch = other.branch or next(iter(_rebased(plan.other, checkout)), b"")
    for name, command in PAUSING_COMMANDS.items():
        if (commit := plan.other.read(checkout.prefix + name).partition(b"\n")[0]) and is_oid(commit):
            return DisplacedCheckout(mine.tip or b"", branch, command, commit)
    if other.branch in (None, mine.branch) or other.tip is None or plan.objects.reaches([mine.tip], other.tip):
        return None
    return DisplacedCheckout(mine.tip or b"", branch)


def _may_follow(plan: Plan, checkout: Checkout) -> bool:
    was, mine, other = checkout.was, checkout.mine, checkout.other
    if mine == was:
        return True
    if mine is None or other is None or other in (was, mine) or mine.operation:
        return False
    if mine.tip is None:
        return was is None  # both ran `git init`, and only the writer has committed
    seen = None if mine.branch is None else plan.was.tip(mine.branch)
    is_on_one_branch = mine.branch is not None and mine.branch == other.branch
    return is_on_one_branch and plan.objects.reaches([other.tip], mine.tip, avoiding=None if seen == mine.tip else seen)


def _held_by(state: GitState, checkout: Checkout) -> Iterable[bytes]:
    if checkout.mine is None or state.is_bare_at(checkout.prefix):
        return ()
    return filter(None, (checkout.mine.branch, *_rebased(state, checkout)))


def _rebased(state: GitState, checkout: Checkout) -> list[bytes]:
    names = (state.loose(checkout.prefix + name + b"/head-name") for name in layout.REBASES)
    return [name for name in names if name and name.startswith(layout.BRANCHES)]
