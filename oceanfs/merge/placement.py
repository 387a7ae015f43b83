"""Gives inodes their names in the merged tree, despite clashes, cycles, and directories that one side deleted."""

import stat

from blake3 import blake3

from oceanfs.merge.attributes import unite_attributes
from oceanfs.merge.origin import Origin
from oceanfs.volume.companions import SUFFIXES, companions
from oceanfs.volume.conflict import ConflictRecord
from oceanfs.volume.inode import ROOT, ContentMark, Ino, Inode, Link, spread_number
from oceanfs.volume.records import Records
from oceanfs.volume.saves import is_backup_name


class NamePlacer:
    """Links and unlinks inodes in `ours`, the side that committed earlier. `theirs` is the update's `after`."""

    def __init__(self, before: Records, ours: Records, theirs: Records, origin: Origin) -> None:
        self._before, self._ours, self._theirs, self._origin = before, ours, theirs, origin
        self.former: dict[Ino, Link] = {}
        """Where each inode was before it was detached."""
        self.distinct: set[Ino] = set()
        """The inodes that must not be folded into another, even if their content is equal."""
        self.copies: list[Ino] = []
        """The conflict copies made by this merge, which a resolver may try."""

    def locate(self, ino: Ino, link: Link) -> Link | None:
        """Returns our link for what the update calls `link` of this inode, allowing for what earlier merges did."""
        here = Link(self._ours.resolve(link.parent), link.name)
        if self._ours.entry(*here) == ino:
            return here
        conflict = self._ours.conflict(ino)
        if conflict is None or conflict.name != link.name:
            return None
        return next((found for found in self._ours.links(ino) if found.name == conflict.copy_name), None)

    def detach(self, ino: Ino, link: Link) -> None:
        if self._ours.entry(*link) == ino:
            self._ours.unlink(ino, link)
            self.former[ino] = link

    def attach(self, ino: Ino, link: Link) -> None:
        ours = self._ours
        if ours[ino := ours.resolve(ino)].is_directory and (ours[ino].links or ino == ROOT):
            return
        if ino in self.former and ours[ino].is_file and is_backup_name(self.former[ino].name, link.name):
            self.distinct.add(ino)  # the rest of a save is to come, and must find this file
        parent = ours.resolve(link.parent)
        if parent not in ours:
            self._revive_directory(parent)
            self.note_kept(ino, link.name)
        for place in (link, self.former.get(ino, link), Link(ROOT, link.name)):
            parent = ours.resolve(place.parent)
            if not self._is_within(parent, ino):
                self._link_or_fold(ino, Link(parent, place.name))
                if place != link:
                    self.note_renamed(ino, link)
                return

    def attach_copy(self, copy: Ino, original: Ino, link: Link, base: Inode | None = None) -> None:
        """Links `copy` beside `link` under a conflict's name. `original` is what has the name itself."""
        ours = self._ours
        if (kept := ours.conflict(original)) is not None and kept.copy_name is None:
            if not (copy in self._theirs and self._theirs.is_superseded(copy)):
                base = base or ours.base(original)  # it was deleted to make way for what is now the copy
            ours.set_conflict(original, None)
        name = next(n for n in self._origin.copy_names(link.name) if ours.entry(link.parent, n) is None)
        ours.link(copy, Link(link.parent, name))
        ours.set_conflict(copy, ConflictRecord(ours.lineage_of(original), link.name, name, self._origin.device))
        ours.set_base(copy, base or ours.base(copy))
        if copy not in self.distinct:
            self.copies.append(copy)

    def note_kept(self, ino: Ino, name: bytes, base: Inode | None = None) -> None:
        """Lists a file that was kept against a delete. `base` serves if that turns out to be half of a save."""
        ours = self._ours
        if (noted := ours.conflict(ino)) is None:
            ours.set_conflict(ino, ConflictRecord(ino, name, None, self._origin.device))
            ours.set_base(ino, base)
        elif noted.copy_name is None and base and (earlier := ours.base(ino)) and earlier.content != base.content:
            ours.set_base(ino, None)  # either save may come next, and the other's base would repeat or drop lines

    def note_kept_in_place(self, ino: Ino | None) -> None:
        if ino is not None and (link := self._ours.first_link(ino)) is not None:
            self.note_kept(ino, link.name)

    def note_renamed(self, ino: Ino, wanted: Link | None) -> None:
        """Lists a file whose rename to `wanted` gave way to ours. With None, the writer has taken its rename back."""
        ours, links = self._ours, self._ours.links(ino)
        if len(links) != 1 or ours.is_superseded(ino) or ((noted := ours.conflict(ino)) and not noted.other_path):
            return
        if wanted is not None and links[0] != (ours.resolve(wanted.parent), wanted.name):
            path = self._theirs.path_at(wanted)
            ours.set_conflict(ino, ConflictRecord(ino, links[0].name, None, self._origin.device, other_path=path))
        elif noted is not None and noted.device == self._origin.device:
            ours.set_conflict(ino, None)

    def new_copy(self, ino: Ino) -> Ino:
        """Copies an inode of theirs, under a number that every device derives alike."""
        copy = self.free_number(ino)
        self._ours.copy_inode(copy, self._theirs, ino)
        return copy

    def free_number(self, seed: Ino) -> Ino:
        return next(number for number in self._origin.copy_numbers(seed) if number not in self._ours)

    def number_for(self, link: Link) -> Ino:
        """Returns a number for an inode that no side has."""
        return self.free_number(spread_number(blake3(link.parent.to_bytes(8) + link.name).digest()))

    def _is_within(self, directory: Ino, ino: Ino) -> bool:
        if directory == ino:
            return True
        return self._ours[ino].subdirectories > 0 and any(up.parent == ino for up in self._ours.ancestry(directory))

    def _revive_directory(self, ino: Ino) -> None:
        """Brings back a directory that our side deleted, and those above it, empty."""
        missing = []
        for link in self._theirs.ancestry(ino):
            missing.append((ino, link))
            if self._ours.resolve(ino := link.parent) in self._ours:
                break
        for directory, link in reversed(missing):
            self._ours.copy_inode(directory, self._theirs, directory)
            self._link_or_fold(directory, Link(self._ours.resolve(link.parent), link.name))

    def _link_or_fold(self, top: Ino, top_link: Link) -> None:
        ours, queue = self._ours, [(top, top_link)]
        while queue:
            ino, link = queue.pop()
            ino = ours.resolve(ino)
            occupant = ours.entry(*link)
            if occupant is None:
                ours.link(ino, link)
            elif occupant == ino:
                pass
            elif self._are_one(ino, occupant, link):
                for name, child in list(ours.entries(ino)):
                    ours.unlink(child, Link(ino, name))
                    queue.append((child, Link(occupant, name)))
                self._fold(ino, occupant)
            elif self._is_blank(ino, occupant, link):
                self._fold(ino, occupant)
            elif self._is_blank(occupant, ino, link):
                ours.unlink(occupant, link)
                self._fold(occupant, ino)
                ours.link(ino, link)
            else:
                self.attach_copy(ino, occupant, link)

    def _are_one(self, ino: Ino, occupant: Ino, link: Link) -> bool:
        """Whether two inodes that want one name are new directories or equal files, and so can be folded into one."""
        if self._was_moved_in(ino, link) or self._was_moved_in(occupant, link):
            return False
        new, old = self._ours[ino], self._ours[occupant]
        same = (stat.S_IFMT(new.mode), new.rdev, new.content) == (stat.S_IFMT(old.mode), old.rdev, old.content)
        is_unfinished = (new.marks | old.marks) & ContentMark.UNFINISHED
        if is_unfinished or (ino in self._theirs and self._ours.is_superseded(occupant)):
            return False  # the writer's later updates must still find its own file
        return same and not new.links and ino not in self.distinct

    def _was_moved_in(self, ino: Ino, link: Link) -> bool:
        """Whether a directory had its files under another name. Nobody meant to mix those with another's."""
        if not self._ours[ino].children or (seen_at := self._before.first_link(ino)) is None:
            return False
        return (self._ours.resolve(seen_at.parent), seen_at.name) != link

    def _is_blank(self, ino: Ino, rival: Ino, link: Link) -> bool:
        """Whether `ino` is an empty file that nobody is writing, so that `rival` can take its name at no loss."""
        ours, blank, other = self._ours, self._ours[ino], self._ours[rival]
        if not (blank.is_file and other.is_file) or blank.content.size_bytes or not other.content.size_bytes:
            return False
        is_in_set = link.name.endswith(SUFFIXES) or companions(ours, ours.first_link(ino)) or ino in self.distinct
        is_plain = not (is_in_set or ours.conflict(ino) or ours.is_superseded(ino) or ours.is_superseded(rival))
        is_finished = not (blank.marks | other.marks) & ContentMark.UNFINISHED
        is_new = not blank.lineage and ino not in self._before and ours.links(ino) in ([], [link])
        return is_plain and is_finished and is_new

    def _fold(self, ino: Ino, into: Ino) -> None:
        unite_attributes(self._ours, into, self._ours, ino)
        self._ours.fold(ino, into)
