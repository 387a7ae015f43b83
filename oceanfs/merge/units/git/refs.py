"""Merges branches, tags and other refs, and keeps both tips of one that moved on both sides.

A ref is a loose file if there is one, and otherwise a line of `packed-refs`. So two tips can hide each other with no
file changed by both sides, and only what git itself would read is compared.
"""

from collections.abc import Container, Iterable
from functools import cached_property

from oceanfs.merge.origin import Origin
from oceanfs.merge.units.directory import parents_of
from oceanfs.merge.units.git.entries import Oid, is_oid
from oceanfs.merge.units.git.layout import LOGS, PACKED_REFS, STASH
from oceanfs.merge.units.git.logs import unite_lines
from oceanfs.merge.units.git.objects import Objects
from oceanfs.merge.units.git.plan import Plan
from oceanfs.merge.units.git.side_branches import DETACHED, FETCHED, side_name, side_of
from oceanfs.merge.units.git.state import is_ref


class RefMerge:
    """The merge of one repository's refs. `paths` are those that the update changed among the refs' files."""

    def __init__(self, plan: Plan, origin: Origin, paths: Iterable[bytes]) -> None:
        self._plan, self._origin, self._paths = plan, origin, set(paths)
        self._was, self._mine, self._other = was, _, other = plan.was, plan.mine, plan.other
        self._touched = {path for path in self._paths if is_ref(path) and not self._is_directory(path)}
        if PACKED_REFS in self._paths:
            self._touched |= {ref for ref in was.packed | other.packed if was.packed_tip(ref) != other.packed_tip(ref)}
        self._moved = sorted(ref for ref in self._touched if is_ref(ref) and was.tip(ref) != other.tip(ref))
        self._results: dict[bytes, bytes | None] = {}
        self.sides: dict[bytes, bytes] = {}
        """For each ref whose tip the writer lost, the one that holds that tip."""

    def outcome(self, ref: bytes, checked_out: Container[bytes]) -> bytes | None:
        """Returns a ref's merged tip. A branch that we keep checked out stays, or it would not match its files."""
        was, mine, other = self._was.tip(ref), self._mine.tip(ref), self._other.tip(ref)
        if other in (was, mine) or ref in checked_out:
            return mine
        if mine is None:
            return None if other is None or self._is_blocked(ref) else other
        if mine == was:
            return other
        return other if self._plan.objects.reaches([other], mine, avoiding=was) else mine

    def merge(self, checked_out: Container[bytes]) -> None:
        for ref in (ref for ref in self._moved if ref != STASH):
            result = self._results[ref] = self.outcome(ref, checked_out)
            was, other = self._was.tip(ref), self._other.tip(ref)
            if not ref.startswith(FETCHED) and not (self._mine.tip(ref) == was and result == other):
                self._keep_side(ref, was, None if self._contains([result], other) else other)

    def keep_unreachable(self) -> None:
        """Keeps a tip that both sides dropped, each only because it still had it on a ref that the other dropped."""
        reaches = self._plan.objects.reaches
        for ref in (ref for ref in self._moved if ref != STASH and not ref.startswith(FETCHED)):
            was, other = self._was.tip(ref), self._other.tip(ref)
            if not is_oid(was) or self._mine.tip(ref) != was or self._result(ref) != other or reaches([other], was):
                continue
            results = (self._mine.refs | self._results).values()
            is_held_there = self._mine.refs != self._was.refs and reaches(self._other.refs.values(), was)
            if is_held_there and not reaches(results, was):
                self._keep_side(ref, None, was)

    def keep_detached(self, was: Oid | None, other: Oid | None, kept: Oid | None) -> None:
        """Keeps the writer's detached `HEAD`, which moved from `was` to `other` (None on a branch). Ours is `kept`."""
        is_held = other is None or self._plan.objects.reaches([kept, *self._other.refs.values()], other)
        self._keep_side(DETACHED, was, None if is_held else other)

    def set(self, ref: bytes, tip: bytes | None) -> None:
        self._results[ref] = tip

    def write(self, logs: Iterable[bytes]) -> None:
        """Adds the merged refs and reflogs to the plan. `logs` are the reflogs that the update changed."""
        plan, mine, other = self._plan, self._mine, self._other
        takes_packed = PACKED_REFS in self._paths and plan.is_unchanged_here(PACKED_REFS)
        packed, unpacked = other if takes_packed else mine, set[bytes]()
        for ref in sorted(self._touched | self._results.keys()):
            result, below = self._result(ref), packed.packed_tip(ref)
            if result is None and below is not None:
                unpacked.add(ref)
                below = None
            if not is_ref(ref):
                continue
            if ref in self._paths and (other.loose(ref) or below) == result:
                plan.take([ref] if other.files.file(ref) or mine.files.file(ref) else [])
            elif result is None and mine.files.file(ref):
                plan.put(ref, None)
            elif result is not None and (mine.loose(ref) or below) != result:
                plan.write(ref, result + b"\n")
        if unpacked:
            lines = [line[0] for ref, line in packed.packed.items() if ref not in unpacked]
            header = packed.read(PACKED_REFS).partition(b"\n")[0] + b"\n"
            plan.write(PACKED_REFS, b"".join([header] * header.startswith(b"#") + lines))
        elif takes_packed:
            plan.take([PACKED_REFS])
        self._write_logs(logs)

    def _write_logs(self, paths: Iterable[bytes]) -> None:
        plan = self._plan
        for ref, side in self.sides.items():
            plan.put(LOGS + side, self._other.files.file(LOGS + ref))
        for path in paths:
            if (ref := path.removeprefix(LOGS)) == STASH or self._is_directory(path):
                continue
            if self._result(ref) == self._other.tip(ref):
                unite_lines(plan, path, theirs_last=True)
        for ref, result in self._results.items():
            if result is None and self._mine.files.file(LOGS + ref):
                plan.put(LOGS + ref, None)

    def _result(self, ref: bytes) -> bytes | None:
        return self._results[ref] if ref in self._results else self._mine.tip(ref)

    def _keep_side(self, ref: bytes, was: bytes | None, tip: bytes | None) -> None:
        """Keeps `tip` on a side branch. One that the writer has not seen is moved, so one conflict makes one branch."""
        original = self._flattened(ref) if self._is_below_ref(ref) else ref
        unseen = (
            name
            for name, value in self._mine.refs.items()
            if value == was and side_of(name) == (original, self._origin.device) and self._was.tip(name) is None
        )
        side = None if was is None else next(unseen, None)
        if tip is not None and is_oid(tip):
            if not self._was.is_repository and self._has_side(original, tip):
                return  # Another copy of the repository has brought that tip already.
            side = self.sides[ref] = side or side_name(original, self._origin, {*self._mine.refs, *self._results})
            self._results[side] = tip
        elif side is not None:
            self._results[side] = None

    def _has_side(self, ref: bytes, tip: bytes) -> bool:
        sides = (side_of(name) for name, value in self._mine.refs.items() if value == tip)
        return any(side is not None and side.original == ref for side in sides)

    def _contains(self, tips: list[bytes | None], commit: bytes | None) -> bool:
        if commit is None or commit in tips:
            return True
        return commit in Objects([self._mine.files]) and self._plan.objects.reaches(tips, commit)

    def _is_blocked(self, ref: bytes) -> bool:
        """Whether another ref is in this one's way: git allows no `topic` beside `topic/one`."""
        below = (*self._mine.files.contents(ref), *self._packed_below.get(ref, ()))
        return self._is_below_ref(ref) or any(map(self._stays, below))

    @cached_property
    def _packed_below(self) -> dict[bytes, list[bytes]]:
        below: dict[bytes, list[bytes]] = {}
        for ref in self._mine.packed:
            for directory in parents_of(ref):
                below.setdefault(directory, []).append(ref)
        return below

    def _is_below_ref(self, ref: bytes) -> bool:
        return any(map(self._stays, parents_of(ref)))

    def _stays(self, ref: bytes) -> bool:
        return (mine := self._mine.tip(ref)) is not None and (self._other.tip(ref), self._was.tip(ref)) != (None, mine)

    @staticmethod
    def _flattened(ref: bytes) -> bytes:
        *kind, name = ref.split(b"/", 2)
        return b"/".join([*kind, name.replace(b"/", b"-")])

    def _is_directory(self, path: bytes) -> bool:
        return self._was.files.file(path) is None and self._other.files.file(path) is None
