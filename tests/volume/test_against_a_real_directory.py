"""The same operations on a working copy and on a directory of the host must give the same results and errors."""

import ctypes
import errno
import os
import shutil
import stat
import tempfile
from pathlib import Path
from random import Random

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from oceanfs.blocks.store import Store
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.working import Attributes
from testkit.working_copy import WorkingCopyDriver

AT_FDCWD, RENAME_NOREPLACE, RENAME_EXCHANGE = -100, 1, 2
FAR = 1 << 33
EXAMPLES = int(os.environ.get("OCEANFS_VOLUME_EXAMPLES", "40"))
LIBC = ctypes.CDLL(None, use_errno=True)

picks = st.integers(0, 255)
names = st.sampled_from(["a", "b", "c", "i", "j", "é" * 127])
offsets = st.sampled_from([0, 1, 127, 128, 4096, 16_384, 70_000, 300_000, FAR, FAR + 5000])
payloads = st.builds(lambda seed, size: Random(seed).randbytes(size), picks, st.sampled_from([1, 129, 5000, 90_000]))


def renameat2(old, new, flags):
    if LIBC.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def outcome(operation):
    try:
        operation()
    except OSError as error:
        return errno.errorcode[error.errno]
    return "done"


def windows(read):
    """Every part of a file that the rules can write to."""
    return read(0, 1 << 20), read(FAR - 100, 1 << 20)


class Twins(RuleBasedStateMachine):
    def __init__(self, scratch, patterns):
        super().__init__()
        self.top, self.patterns = Path(tempfile.mkdtemp(dir=scratch)), patterns
        (self.top / "real").mkdir()
        self.descriptors, self.starts = {}, 0
        self.start()
        self.mkdir(0, "a")
        self.create(1, "a")

    def start(self):
        self.starts += 1
        self.disk = WorkingCopyDriver(Store(self.top / "store"), first_number=self.starts << 40)
        self.disk.names.ignores = Ignores(self.patterns)

    def teardown(self):
        for descriptor in self.descriptors.values():
            os.close(descriptor)
        self.disk.store.close()
        shutil.rmtree(self.top)

    def real(self, path):
        return self.top / "real" / path

    def existing(self, pick, kind=lambda mode: True):
        paths = [path for path in self.disk.paths() if kind(self.disk.stat(path).mode)]
        return paths[pick % len(paths)] if paths else "absent"

    def place(self, pick, name):
        """Mostly in a directory, and now and then below a file."""
        directories = ["", *(path + "/" for path in self.disk.paths() if self.disk.stat(path).is_directory)]
        parent = self.existing(pick, stat.S_ISREG) + "/" if pick > 245 else directories[pick % len(directories)]
        return parent + name

    def handle(self, pick):
        handle = self.disk.handles[pick % len(self.disk.handles)]
        return handle, self.descriptors[handle]

    def both(self, ours, real, *, may_cross=False):
        result = outcome(ours)
        if not (result == "EXDEV" and may_cross and self.patterns):
            assert result == outcome(real)

    @rule(pick=picks, name=names)
    def create(self, pick, name):
        path = self.place(pick, name)
        self.both(lambda: self.disk.create(path, stat.S_IFREG | 0o600), lambda: self.real(path).touch(0o600, False))

    @rule(pick=picks, name=names)
    def mkdir(self, pick, name):
        path = self.place(pick, name)
        self.both(lambda: self.disk.create(path, stat.S_IFDIR | 0o700), lambda: self.real(path).mkdir(0o700))

    @rule(pick=picks, name=names, target_text=st.sampled_from(["nowhere", "far/" * 200]))
    def symlink(self, pick, name, target_text):
        path = self.place(pick, name)
        self.both(lambda: self.disk.symlink(target_text, path), lambda: os.symlink(target_text, self.real(path)))

    @rule()
    def name_too_long(self):
        self.both(lambda: self.disk.mkdir("n" * 256), lambda: self.real("n" * 256).mkdir())

    @rule(source=picks, pick=picks, name=names)
    def link(self, source, pick, name):
        old, new = self.existing(source), self.place(pick, name)
        self.both(
            lambda: self.disk.link(old, new),
            lambda: os.link(self.real(old), self.real(new), follow_symlinks=False),
            may_cross=True,
        )

    @rule(pick=picks, directory=st.booleans())
    def remove(self, pick, directory):
        path, ours = self.existing(pick), self.disk.rmdir if directory else self.disk.unlink
        self.both(lambda: ours(path), lambda: (os.rmdir if directory else os.unlink)(self.real(path)))

    @rule(source=picks, pick=picks, name=names, flags=st.sampled_from([0, RENAME_NOREPLACE, RENAME_EXCHANGE]))
    def rename(self, source, pick, name, flags):
        self._rename(self.existing(source), self.place(pick, name), flags)

    @rule(source=picks, pick=picks, flags=st.sampled_from([0, RENAME_EXCHANGE]))
    def rename_onto_something(self, source, pick, flags):
        self._rename(self.existing(source), self.existing(pick), flags)

    def _rename(self, old, new, flags):
        linked = [path for path in self.disk.paths() if self.disk.stat(path).links > 1]
        if self.patterns and flags != RENAME_EXCHANGE and any(f"{path}/".startswith(f"{old}/") for path in linked):
            return  # a move to an ignored path would part a file from its other names

        def ours():
            if flags == RENAME_EXCHANGE:
                self.disk.exchange(old, new)
            else:
                self.disk.rename(old, new, replace=not flags)

        self.both(ours, lambda: renameat2(self.real(old), self.real(new), flags), may_cross=True)
        for link in list(self.disk.layers.whiteouts):  # a real directory keeps nothing for other devices
            self.disk.names.remove_whiteout(link, self.disk.now_ns())
            self.disk.remove_tree(os.fsdecode(self.disk.layers.path_of(link)))

    @rule(pick=picks, mode=st.sampled_from([0o700, 0o751, 0o1777]))
    def chmod(self, pick, mode):
        path = self.existing(pick, lambda mode: not stat.S_ISLNK(mode))
        self.both(lambda: self.disk.chmod(path, mode), lambda: self.real(path).chmod(mode))

    @precondition(lambda self: self.disk.paths())
    @rule(pick=picks, atime_ns=st.integers(0, 1 << 60), mtime_ns=st.integers(0, 1 << 60))
    def set_times(self, pick, atime_ns, mtime_ns):
        path = self.existing(pick)
        self.disk.working.set_attributes(self.disk.ino(path), Attributes(atime_ns=atime_ns, mtime_ns=mtime_ns), 1)
        os.utime(self.real(path), ns=(atime_ns, mtime_ns), follow_symlinks=False)
        ours, real = self.disk.stat(path), self.real(path).lstat()
        assert (ours.atime_ns, ours.mtime_ns) == (real.st_atime_ns, real.st_mtime_ns)

    @rule(pick=picks, name=st.sampled_from([b"user.a", b"user.b"]), data=st.sampled_from([None, b"", b"v", b"v" * 900]))
    def set_xattr(self, pick, name, data):
        path = self.existing(pick, lambda mode: not stat.S_ISLNK(mode))
        self.both(
            lambda: self.disk.set_xattr(path, name, data),
            lambda: os.removexattr(self.real(path), name) if data is None else os.setxattr(self.real(path), name, data),
        )

    @rule(pick=picks)
    def open(self, pick):
        if (path := self.existing(pick, stat.S_ISREG)) != "absent":
            self.descriptors[self.disk.open(path)] = os.open(self.real(path), os.O_RDWR)

    @precondition(lambda self: self.descriptors)
    @rule(pick=picks)
    def close(self, pick):
        handle, _ = self.handle(pick)
        self.disk.close(handle)
        os.close(self.descriptors.pop(handle))

    @rule(pick=picks, offset=st.none() | offsets, data=payloads)
    def write(self, pick, offset, data):
        if not self.descriptors:
            self.open(pick)
        if self.descriptors:
            handle, descriptor = self.handle(pick)
            self.disk.write(handle, offset, data)
            os.pwrite(descriptor, data, os.fstat(descriptor).st_size if offset is None else offset)

    @precondition(lambda self: self.descriptors)
    @rule(pick=picks, size_bytes=offsets)
    def truncate(self, pick, size_bytes):
        handle, descriptor = self.handle(pick)
        self.disk.files.truncate(handle.ino, size_bytes, self.disk.now_ns())
        os.ftruncate(descriptor, size_bytes)

    @rule()
    def save(self):
        self.disk.working.save()

    @rule()
    def write_out(self):
        self.disk.write_out()
        assert self.disk.faults() == []

    @rule()
    def save_and_restart(self):
        while self.descriptors:
            os.close(self.descriptors.popitem()[1])
        before = self.attributes()
        self.disk.working.save()
        self.disk.store.close()
        self.start()
        assert self.attributes() == before
        assert self.disk.faults() == []

    def attributes(self):
        """Less the content and its marks, which are settled only on saving."""
        return {path: self.disk.stat(path)._replace(content=None, marks=0) for path in self.disk.paths()}

    @invariant()
    def trees_are_equal(self):
        paths = self.disk.paths()
        assert set(paths) == {str(path.relative_to(self.real(""))) for path in self.real("").rglob("*")}
        pairs = {(ino, self.real(path).lstat().st_ino) for path, ino in paths.items()}
        assert len(pairs) == len(dict(pairs)) == len({real for _, real in pairs})
        for path, ino in paths.items():
            ours, real = self.disk.working.stat(ino), self.real(path)
            assert ours.mode == real.lstat().st_mode
            if stat.S_ISLNK(ours.mode):
                assert self.disk.files.read(ino, 0, 4096) == os.readlink(bytes(real))
                continue
            assert self.disk.xattrs(ino) == {name.encode(): os.getxattr(real, name) for name in os.listxattr(real)}
            if ours.is_directory:
                kinds = [child.is_dir() for child in real.iterdir()]
                assert (ours.children, ours.subdirectories) == (len(kinds), sum(kinds))
            else:
                with real.open("rb") as file:
                    self._compare_file(ino, file.fileno())

    @invariant()
    def open_files_are_equal(self):
        for handle, descriptor in self.descriptors.items():
            self._compare_file(handle.ino, descriptor)

    def _compare_file(self, ino, descriptor):
        ours, real = self.disk.working.stat(ino), os.fstat(descriptor)
        assert (ours.content.size_bytes, ours.links) == (real.st_size, real.st_nlink)
        content = windows(lambda offset, size_bytes: self.disk.files.read(ino, offset, size_bytes))
        same = content == windows(lambda offset, size_bytes: os.pread(descriptor, size_bytes, offset))
        assert same, "the bytes differ"


@pytest.mark.parametrize("patterns", [[], ["i", "j/", "/a/b"]], ids=["all shared", "some ignored"])
def test_a_working_copy_behaves_as_a_real_directory(tmp_path, patterns):
    chosen = settings(
        max_examples=EXAMPLES,
        stateful_step_count=60,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Twins(tmp_path, patterns), settings=chosen)
