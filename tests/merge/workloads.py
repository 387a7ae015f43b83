"""What the devices of a random history do: to plain files, to databases, and to git's branches."""

import stat
from contextlib import suppress

from oceanfs.merge.conflicts import open_conflicts, promote
from oceanfs.volume.companions import SUFFIXES
from oceanfs.volume.files import APPEND, OVERWRITE, READ
from oceanfs.volume.inode import FsError
from tests.merge.editors import EDITORS
from tests.merge.histories import History
from tests.merge.refs import HEADS, branches, make_bare, move_branch, pack_refs, write_packed

COMMON = b"\0what anyone might write"
COMPANIONS = tuple(suffix.decode() for suffix in SUFFIXES)


def _facts_in(data):
    """A binary file must survive whole, and a text file line by line."""
    if b"\0" in data:
        return [] if data == COMMON else [data]
    return [line for line in data.splitlines() if line.startswith(b"<") and line.endswith(b">")]


class Files(History):
    def prepare(self, device):
        random = self.random
        self._names = "xyzw"[: random.randint(2, 4)]
        self._text_share = random.choice([0, 0.5, 1, 1])
        self._kinds = [self._save, self._append, self._make, self._mkdir, self._rename, self._exchange, self._link]
        self._kinds += [self._remove, self._chmod, self._open, self._write_open, self._close, self._symlink]
        self._weights = [random.choice([2, 12])] + [random.choice([0, 1, 4]) for _ in self._kinds[1:]]
        for _ in range(random.choice([1, 2, 5])):
            with suppress(FsError):
                self._make(device)
                if random.random() < 0.4:
                    self._mkdir(device)

    def choose_task(self):
        return self.random.choices(self._kinds, self._weights)[0]

    def facts(self, device):
        return [fact for data in device.read_files(once_each=True).values() for fact in _facts_in(data)]

    def check(self):
        super().check()
        # Two editors may each write back a line that was deleted under them, and equal appends are both kept.
        written_back = self.stale & self.given_up
        for data in self.fleet.devices[0].read_files().values():
            facts = [fact for fact in _facts_in(data) if fact not in written_back]
            assert len(set(facts)) == len(facts), f"a line is repeated in {data}"

    def _line(self):
        return b"<%d>\n" % self.serial()

    def _data(self):
        if self.random.random() < 0.15:
            return self.random.choice([b"", COMMON])
        if self.random.random() < self._text_share:
            return b"".join(self._line() for _ in range(self.random.choice([1, 6])))
        return b"\0%d" % self.serial()

    def _edited(self, data):
        if b"\0" in data or self.random.random() < 0.1:
            return self._data()
        lines = data.splitlines(keepends=True)
        at, (removed, added) = self.random.randint(0, len(lines)), self.random.choice([(0, 1), (1, 1), (1, 0)])
        lines[at : at + removed] = [self._line()] * added
        return b"".join(lines)

    def _existing(self, device, kind=None):
        paths = [path for path, ino in device.paths().items() if kind is None or kind(device.layers.inode(ino).mode)]
        return self.random.choice(paths) if paths else "absent/absent"

    def _any_place(self, device):
        directories = [path + "/" for path, ino in device.paths().items() if device.layers.inode(ino).is_directory]
        return self.random.choice(["", "", *directories]) + self.random.choice(self._names)

    def _make(self, device):
        device.create(self._any_place(device), data=self._data())

    def _mkdir(self, device):
        device.mkdir(self._any_place(device))

    def _symlink(self, device):
        device.symlink(b"\0%d" % self.serial(), self._any_place(device))

    def _save(self, device):
        path, editor = self._existing(device, stat.S_ISREG), self.random.choice(EDITORS)
        data = self._edited(old := device.files.read(device.ino(path), 0, 1 << 16))
        self.in_hand[device] = set(_facts_in(data))
        self.trace.append(f"{device.name} runs {editor.__name__} on {path}")
        yield from editor(device, path, data)
        self.given_up |= set(_facts_in(old)) - set(_facts_in(data))  # even if a backup still has it

    def _append(self, device):
        handle = device.open(self._existing(device, stat.S_ISREG), APPEND)
        self._add_to(device, handle)
        device.close(handle)

    def _add_to(self, device, handle):
        device.write(handle, None, b"+%d" % self.serial() if b"\0" in device.read(handle) else self._line())

    def _rename(self, device):
        device.rename(self._existing(device), self._any_place(device))

    def _exchange(self, device):
        device.exchange(self._existing(device), self._existing(device))

    def _link(self, device):
        device.link(self._existing(device, stat.S_ISREG), self._any_place(device))

    def _remove(self, device):
        device.remove_tree(self._existing(device))

    def _chmod(self, device):
        device.chmod(path := self._existing(device), self.random.choice([0o700, 0o755]))
        device.set_xattr(path, b"user.tag", self._data())

    def _open(self, device):
        device.open(self._existing(device, stat.S_ISREG), self.random.choice([READ, APPEND, OVERWRITE]))

    def _write_open(self, device):
        if writers := [handle for handle in device.handles if handle.access.writing]:
            self._add_to(device, self.random.choice(writers))

    def _close(self, device):
        if device.handles:
            device.close(self.random.choice(device.handles))


class Databases(History):
    """A fact is a database's whole set of files. Any set that no device wrote is a mixture."""

    def prepare(self, device):
        device.put("d/app.db", self._pages())
        if self.random.random() < 0.3:
            device.put("d/app.db-wal", self._pages())
        self._kinds = [self._transact, self._log, self._checkpoint, self._look, self._remove, self._make, self._move]
        self._weights = [self.random.choice([1, 6]) for _ in range(3)] + [self.random.choice([0, 1]) for _ in range(4)]

    def choose_task(self):
        return self.random.choices(self._kinds, self._weights)[0]

    def facts(self, device):
        files = device.read_files()
        mains = {path.removesuffix(COMPANIONS[0]).removesuffix(COMPANIONS[1]) for path in files}
        sets = [tuple(files.get(main + suffix, b"") for suffix in ("", *COMPANIONS)) for main in sorted(mains)]
        return [each for each in sets if any(each)]

    def check(self):
        super().check()
        assert set(self.facts(self.fleet.devices[0])) - self.written == set(), "databases were mixed"

    def _pages(self):
        return b"SQLite format 3\0%d" % self.serial()

    def _any(self, device):
        return self.random.choice([path for path in device.paths() if path.endswith(".db")] or ["absent/absent"])

    def _connected(self, device, work):
        handle = device.open(path := self._any(device))
        try:
            yield
            yield from work(path, handle)
        finally:
            device.close(handle)

    def _transact(self, device):
        def work(path, handle):
            device.put(path + "-journal", self._pages())
            yield
            device.write(handle, 0, self._pages())
            yield
            device.unlink(path + "-journal")

        return self._connected(device, work)

    def _log(self, device):
        def work(path, handle):
            for _ in range(2):
                device.put(path + "-wal", self._pages())
                yield

        return self._connected(device, work)

    def _checkpoint(self, device):
        def work(path, handle):
            device.put(path + "-wal", self._pages())
            yield
            device.write(handle, 0, self._pages())
            yield
            device.unlink(path + "-wal")

        return self._connected(device, work)

    def _look(self, device):
        def work(path, handle):
            device.create(path + "-wal")
            yield
            if not device.stat(path + "-wal").content.size_bytes:
                device.unlink(path + "-wal")

        return self._connected(device, work)

    def _remove(self, device):
        path = self._any(device)
        for suffix in ("", *COMPANIONS):
            with suppress(FsError):
                device.unlink(path + suffix)

    def _make(self, device):
        device.create(path := self.random.choice(["d/app.db", "d/other.db"]), data=self._pages())
        if self.random.random() < 0.5:
            device.put(path + "-wal", self._pages())

    def _move(self, device):
        device.rename(old := self._any(device), new := f"d/{self.serial()}.db")
        for suffix in COMPANIONS:
            with suppress(FsError):
                device.rename(old + suffix, new + suffix)


class Branches(History):
    """A fact is a commit that some branch points at, as git would read it."""

    def prepare(self, device):
        make_bare(device)
        device.put(f"{HEADS}/main", self._tip() + b"\n")
        if self.random.random() < 0.5:
            list(pack_refs(device))
        self._kinds = [self._commit, self._branch, pack_refs, self._delete]
        self._weights = [6, *(self.random.choice([0, 1, 4]) for _ in range(3))]

    def choose_task(self):
        return self.random.choices(self._kinds, self._weights)[0]

    def facts(self, device):
        return branches(device).values()

    def _tip(self):
        return b"%040d" % self.serial()

    def _commit(self, device):
        return move_branch(device, self.random.choice(sorted(branches(device)) or ["main"]), self._tip())

    def _branch(self, device):
        return move_branch(device, self.random.choice(["main", "next", "topic/one"]), self._tip())

    def _delete(self, device):
        name = self.random.choice(sorted(branches(device)) or ["main"])
        yield from write_packed(device, lambda packed: {each: tip for each, tip in packed.items() if each != name})
        device.unlink(f"{HEADS}/{name}")


class DirectoryDatabases(History):
    """LevelDB in outline: a manifest, with the number of writes, names the one table that lists them.

    A fact is a database's whole list of writes. Opening one renumbers its files, and adds nothing to the list.
    """

    def prepare(self, device):
        self._store(device, "d/db", (self.serial(),))
        self._kinds = [self._write, self._look, self._remove, self._make, self._move, self._resolve]
        self._weights = [4, 4] + [self.random.choice([0, 1]) for _ in range(4)]

    def choose_task(self):
        return self.random.choices(self._kinds, self._weights)[0]

    def facts(self, device):
        device.read_files()
        return [self._load(device, top) for top in self._tops(device)]

    def check(self):
        super().check()
        assert set(self.facts(self.fleet.devices[0])) - self.written == set(), "databases were mixed"

    def _tops(self, device):
        return sorted({path.rpartition("/")[0] for path, ino in device.paths().items() if device.stat(path).is_file})

    def _any(self, device):
        return self.random.choice(self._tops(device) or ["absent/absent"])

    def _load(self, device, top):
        files = {
            path.removeprefix(f"{top}/"): device.files.read(ino, 0, 1 << 20) for path, ino in device.paths(top).items()
        }
        number = files["CURRENT"].decode().strip().removeprefix("MANIFEST-")
        assert set(files) == {"CURRENT", "LOCK", f"MANIFEST-{number}", f"{number}.ldb"}, (top, files)
        writes = tuple(map(int, files[f"{number}.ldb"].split()))
        assert files[f"MANIFEST-{number}"] == self._manifest(int(number), writes)
        return writes

    def _store(self, device, top, writes, number=1):
        device.put(f"{top}/{number:06}.ldb", b" ".join(b"%d" % each for each in writes))
        device.put(f"{top}/MANIFEST-{number:06}", self._manifest(number, writes))
        device.save_as_editor(f"{top}/CURRENT", b"MANIFEST-%06d\n" % number)
        if number == 1:
            device.create(f"{top}/LOCK")

    def _manifest(self, number, writes):
        edit = bytes([4, len(writes), 7, 0, number, 0, 0, 0])  # the last sequence number, and a table
        return bytes([0, 0, 0, 0, len(edit), 0, 1]) + edit

    def _opened(self, device, write_count):
        handle = device.open(f"{self._any(device)}/LOCK")
        try:
            for added in range(1 + write_count):
                top = device.layers.shared.path_of(device.layers.shared.first_link(handle.ino).parent).decode()
                old = [path for path in device.paths(top) if not path.endswith(("CURRENT", "LOCK"))]
                writes = self._load(device, top) + (self.serial(),) * bool(added)
                self._store(device, top, writes, int(old[0].rpartition("/")[2].removesuffix(".ldb")) + 1)
                for path in old:
                    device.unlink(path)
                yield
        finally:
            device.close(handle)

    def _write(self, device):
        return self._opened(device, self.random.choice([1, 2]))

    def _look(self, device):
        return self._opened(device, 0)

    def _remove(self, device):
        device.remove_tree(self._any(device))

    def _make(self, device):
        device.mkdir(top := self.random.choice(["d/db", "d/other"]))
        self._store(device, top, (self.serial(),))

    def _move(self, device):
        device.rename(self._any(device), self.random.choice(["d/db", f"d/{self.serial()}"]), replace=False)

    def _resolve(self, device):
        copies = [each for each in open_conflicts(device.layers.shared) if each.copy_link]
        if copies:
            device.publish()
            with device.layers.change():
                promote(device.layers.shared, self.random.choice(copies).ino)
