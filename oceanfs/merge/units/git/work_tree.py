"""Repairs a merged working tree, so that it is one commit's again, with both sides' uncommitted changes and no others.

The files merge as any do, since nothing says that an edit will be committed. So when the writer commits, checks out or
stashes on a line of its own, what it did to those files is taken out of ours again. It lives on in its commits.
"""

import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

from oceanfs.merge.attributes import unite_attributes
from oceanfs.merge.sides import Sides
from oceanfs.merge.times import with_newer_times
from oceanfs.merge.units.directory import Directory, joined, parents_of
from oceanfs.merge.units.editing import PathEditor
from oceanfs.merge.units.git.change_remover import ChangeRemover
from oceanfs.merge.units.git.checked_out import with_execute_bits
from oceanfs.merge.units.git.divergence import Divergence, checkout_paths
from oceanfs.merge.units.git.entries import UnreadableRepository
from oceanfs.merge.units.git.renames import moved_with_directory
from oceanfs.volume.conflict import ConflictRecord
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.units.repository import DOT_GIT

_Copies = dict[bytes, list[Ino]]


class WorkTreeRepair:
    """The repair of one checkout's files."""

    def __init__(self, sides: Sides, divergence: Divergence) -> None:
        self._sides, self._divergence, self._follows = sides, divergence, divergence.checkout.follows
        self._was, self._mine, self._other = divergence.was, divergence.mine, divergence.other
        self.files = divergence.mine.files
        self._remover = ChangeRemover(sides, divergence)
        self._undone = divergence.committed | divergence.behind if divergence.checkout.has_diverged else set[bytes]()
        """The writer's paths that are to be as if it had never changed them."""

    def note_touched(self, paths: Iterable[bytes]) -> Iterator[None]:
        """Notes which of the update's paths to undo as well: those that git wrote, just as it has them stored."""
        divergence = self._divergence
        for path in checkout_paths(paths) - self._undone:
            entry = divergence.in_their_commit(path)
            was_merged = any(side.paused_ns and side.index.entry(path) != entry for side in (self._was, self._other))
            if (was_merged or entry != divergence.in_our_commit(path)) and not self._other.has_own_change(path, entry):
                self._undone.add(path)
            yield

    def note_taken_back(self) -> Iterator[None]:
        """Notes, where both sides were on one commit, the files whose merge would undo part of the writer's commit."""
        for path in self._divergence.committed:
            if self._remover.has_taken_back(path):
                self._undone.add(path)
            yield

    def repair(self, landed: dict[Ino, Ino]) -> Iterator[None]:
        """Makes the repair, once the files are merged and before any conflict copy is merged into its original."""
        sides, top = self._sides, self._mine.files.top
        is_idle = not (self._undone or self._divergence.checkout.has_diverged)
        if top is None or is_idle or (editor := PathEditor.recreating(sides, sides.earlier, top)) is None:
            return
        if self._divergence.checkout.other is None:
            editor.take(DOT_GIT, self._mine.files)
        copies, places = self._their_copies(editor.files), self._places(editor.files, landed)
        own: dict[bytes, Inode | None] = {}
        for place, path in places.items():
            own[place] = self._remover.our_file(place, path, copies[place])
            self._clear(editor, place, path, copies[place], is_wanted=own[place] is not None)
            yield
        for place, inode in own.items():
            if inode is not None:
                self._put_back(editor, place, inode)
            yield
        for path, moved in () if self._follows else moved_with_directory(self._divergence):
            self._move_back(editor, path, moved)
        for path in sorted(self._undone if self._follows else self._divergence.committed):
            with suppress(UnreadableRepository):
                self._add_theirs(editor, path)
            yield
        for place, path in places.items():
            self._redirect(editor, place, path)
            if self._divergence.checkout.was is None:
                self._unite_attributes(editor, place, path)
        self._forget_deletions(editor.files)

    def _their_conflicts(self, result: Directory) -> Iterator[tuple[Ino, bytes, ConflictRecord]]:
        """Yields the writer's conflicts. If it deleted the checkout, those that our edits raised against that count."""
        ours, is_deleted = self._sides.ours, self._divergence.checkout.other is None
        for ino in ours.conflicted():
            if (conflict := ours.conflict(ino)) and (path := result.path_to(ino)):
                is_restored = is_deleted and conflict.copy_name is None and path in self._undone
                if is_restored or conflict.device == self._sides.origin.device:
                    yield ino, path, conflict

    def _their_copies(self, result: Directory) -> _Copies:
        """Returns the conflict copies of the writer's files that it has not seen, by the path of the original."""
        copies: _Copies = defaultdict(list)
        for ino, path, conflict in self._their_conflicts(result):
            directory, _, name = path.rpartition(b"/")
            is_unseen = self._was.files.ino(path) is None and self._other.files.ino(path) is None
            if name == conflict.copy_name and is_unseen and result.file(path) and self._sides.ours[ino].links == 1:
                copies[joined(directory, conflict.name)].append(ino)
        return copies

    def _places(self, result: Directory, landed: dict[Ino, Ino]) -> dict[bytes, bytes]:
        """Maps each path of ours that is to be put back to the writer's path for it, which differs if we renamed it."""
        sides, earlier = self._sides, self._mine.files
        places = {path: path for path in sorted(self._undone)}
        for path in sorted(self._undone):
            place = self._renamed_to(path, result, landed)
            if place is not None and self._was.files.ino(place) is None and self._other.files.ino(place) is None:
                places.setdefault(place, path)
        for place in list(places):  # the update may have moved a file of ours there, which must not be lost
            if (ino := result.ino(place)) is not None and result.file(place) is not None:
                mine = sides.earlier.current_of(sides.ours.lineage_of(ino))
                source = None if mine is None else earlier.path_to(mine)
                if source is not None and earlier.content(source) != self._was.files.content(source):
                    places.setdefault(source, source)
        return places

    def _renamed_to(self, path: bytes, result: Directory, landed: dict[Ino, Ino]) -> bytes | None:
        sides, seen, made = self._sides, self._was.files.ino(path), self._other.files.ino(path)
        if seen is not None and self._was.files.file(path) is not None:
            mine = sides.earlier.current_of(sides.before.lineage_of(seen))
            return None if mine is None or sides.earlier.is_superseded(mine) else self._mine.files.path_to(mine)
        if made is None or made in sides.earlier or (mine := landed.get(made)) is None or mine not in sides.ours:
            return None
        conflict = sides.ours.conflict(mine)
        return None if conflict and conflict.copy_name else result.path_to(mine)

    def _clear(self, editor: PathEditor, place: bytes, path: bytes, copies: list[Ino], *, is_wanted: bool) -> None:
        ours, theirs = self._sides.ours, (self._was.files.content(path), self._other.files.content(path))
        for copy in copies:
            if ours[copy].content in theirs:
                ours.remove(copy, ours.links(copy)[0])
        is_in_place = is_wanted and editor.files.ino(place) == self._mine.files.ino(place)
        if editor.files.file(place) is not None and not is_in_place:
            editor.remove(place)
        if not is_wanted:
            self._prune(editor, place)

    def _put_back(self, editor: PathEditor, place: bytes, inode: Inode) -> None:
        ours, earlier, now_ns = self._sides.ours, self._mine.files.file(place), self._divergence.plan.now_ns
        ino = editor.take(place, self._mine.files)
        if inode != earlier:
            inode = inode._replace(mtime_ns=now_ns, ctime_ns=now_ns)
            ino = editor.put(place, with_newer_times(inode, [earlier]) if earlier else inode, self._was.files)
            self._sides.placement.copies += [] if ino is None else ours.copies_of(ours.lineage_of(ino))

    def _prune(self, editor: PathEditor, path: bytes) -> None:
        """Removes the emptied directories above a path, as git does. One that either side left empty stays."""
        sides = self._mine.files, self._other.files
        for directory in parents_of(path):
            inodes = (side.records[ino] for side in sides if (ino := side.ino(directory)))
            if any(inode.is_directory and not inode.children for inode in inodes):
                return
            if editor.files.has_directory(directory):
                editor.remove(directory)

    def _move_back(self, editor: PathEditor, path: bytes, moved: bytes) -> None:
        ino, link, (above, _, name) = editor.files.ino(moved), editor.files.link(moved), path.rpartition(b"/")
        if ino is None or link is None or editor.files.file(moved) is None or editor.files.ino(path) is not None:
            return
        if (parent := editor.make_directory(above, self._was.files)) is not None:
            self._sides.ours.unlink(ino, link)
            self._sides.ours.link(ino, Link(parent, name))
            self._prune(editor, moved)

    def _add_theirs(self, editor: PathEditor, path: bytes) -> None:
        """Adds what the writer has not committed or, if its commit stays checked out, its whole file."""
        divergence, other = self._divergence, self._other
        if other.files.top is None and divergence.checkout.other is not None:
            return  # Its files are outside the volume, not deleted.
        base = divergence.in_our_commit(path) if self._follows else divergence.in_their_commit(path)
        mine, theirs = editor.files.file(path), other.files.file(path)
        if other.holds(path, theirs, base) if self._follows else not other.has_own_change(path, base):
            return
        if theirs is None:
            if mine is not None and self._mine.holds(path, mine, base):
                editor.remove(path)
                self._prune(editor, path)
        elif mine is None or self._mine.holds(path, mine, base):
            if editor.take(path, other.files) is None:
                self._keep_beside(editor, path, None)
        elif theirs.content != mine.content:
            start = None
            with suppress(UnreadableRepository):
                start = None if base is None else divergence.from_git(path, base, theirs)
            self._keep_beside(editor, path, start)

    def _keep_beside(self, editor: PathEditor, path: bytes, base: Inode | None) -> None:
        """Keeps the writer's file as a conflict copy of whatever is in its way. It is merged in later if it can be."""
        taken = next((each for each in (path, *parents_of(path)) if editor.files.ino(each)), b"")
        original, link, theirs = editor.files.ino(taken), editor.files.link(taken), self._other.files.ino(path)
        if original is not None and link is not None and theirs is not None:
            self._sides.placement.attach_copy(self._sides.placement.new_copy(theirs), original, link, base)

    def _redirect(self, editor: PathEditor, place: bytes, path: bytes) -> None:
        """Makes the writer's later edits of its file find ours."""
        ours, mine, theirs = self._sides.ours, editor.files.ino(place), self._other.files.ino(path)
        if mine is None or theirs is None or not (editor.files.file(place) and self._other.files.file(path)):
            return
        if theirs not in ours and ours.current_of(self._sides.theirs.lineage_of(theirs)) != mine:
            ours.fold(theirs, mine)

    def _unite_attributes(self, editor: PathEditor, place: bytes, path: bytes) -> None:
        """Gives a file that both sides checked out separately the attributes of both, but for what git records."""
        ours, ino, repaired = self._sides.ours, editor.files.ino(place), editor.files.file(place)
        if ino is None or repaired is None or not repaired.is_file:
            return
        for files, at in ((self._mine.files, place), (self._other.files, path)):
            if (each := files.ino(at)) is not None and files.records[each].is_file:
                unite_attributes(ours, ino, files.records, each)
        if (ours[ino].mode ^ repaired.mode) & stat.S_IXUSR:
            ours.put_inode(ino, with_execute_bits(ours[ino], is_executable=bool(repaired.mode & stat.S_IXUSR)))

    def _forget_deletions(self, result: Directory) -> None:
        """Unlists the files of ours that were kept against the writer's delete, once git has recorded that delete."""
        tracked = self._mine.index.staged
        for ino, path, conflict in list(self._their_conflicts(result)):
            is_pending = self._other.files.ino(path) is not None or path in self._other.index.staged
            is_settled = conflict.copy_name is None and (path in self._undone or not is_pending)
            if is_settled and any(each in tracked for each in (path, *result.contents(path))):
                self._sides.ours.set_conflict(ino, None)
