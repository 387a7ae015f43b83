"""Saves that two sides of a volume make while they are apart."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks import file_trees
from benchmarks.bench import Bench
from testkit.devices import Device, run, settle

PATIENCE_S = 900
SHARED = "shared.txt"
LINES_PER_PLACE = 4
"""One for each side, each followed by one that neither touches."""
AWAY, HOME = 0, 1


@dataclass(frozen=True, slots=True)
class Work:
    """A series of saves that each side makes, to files of its own or to its own lines of one file."""

    is_of_one_file: bool
    saves: int
    places: int
    """How many files, or lines, each side goes round."""

    @property
    def name(self) -> str:
        return "one file" if self.is_of_one_file else "different files"

    def prepare(self, bench: Bench, source: Path) -> file_trees.Contents:
        """Fills `source` with what both sides start from. Returns what they should end with."""
        file_trees.build(source, 2 * self.places, file_trees.RUMOR_BYTES // file_trees.RUMOR_FILES)
        lines = (b"Line %d, as it was at first.\n" % number for number in range(LINES_PER_PLACE * self.places))
        file_trees.put(source / SHARED, b"".join(lines))
        with bench.place() as both:
            run("cp", "-aT", source, both)
            self.do(both, AWAY)
            self.do(both, HOME)
            return file_trees.contents_of(both)

    def do(self, root: Path, side: int, after_each: Callable[[], object] = lambda: None) -> None:
        for number in range(self.saves):
            line, place = b"Save %d of side %d.\n" % (number, side), number % self.places
            if self.is_of_one_file:
                lines = (root / SHARED).read_bytes().splitlines(keepends=True)
                lines[LINES_PER_PLACE * place + 2 * side] = line
                (root / SHARED).write_bytes(b"".join(lines))
            else:
                path = root / file_trees.path_of(2 * place + side)
                path.write_bytes(line + path.read_bytes())
            after_each()

    def do_apart(self, away: Device, home: Device, *others: Device, is_batched: bool) -> tuple[int, int]:
        """Leaves `away` offline. Returns how many updates it and `home` made."""
        parted_at = away.status().version
        away.go_offline()
        for device, side in ((away, AWAY), (home, HOME)):
            self.do(device.root, side, lambda device=device: is_batched or _publish(device))
            _publish(device)
        settle(home, *others)
        updates = away.status().own_pending, home.status().version - parted_at
        assert is_batched or min(updates) >= self.saves, f"only {updates} updates were made"
        return updates


def kinds(saves: int, places: int) -> list[Work]:
    return [Work(is_of_one_file, saves, places) for is_of_one_file in (False, True)]


def rejoin(away: Device, *others: Device) -> None:
    away.go_online()
    for device in (away, *others):
        device.client.sync(timeout_s=PATIENCE_S)


def _publish(device: Device) -> None:
    """Naming the present makes an update of what was written. Unlike `sync`, this returns when offline."""
    device.client.diff("@now")
