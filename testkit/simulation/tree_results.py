"""What is recorded of a simulated dissemination tree: its shape, its delays and its repairs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from oceanfs.dissemination.tree import TreeNode
from oceanfs.keys.identity import DeviceId
from testkit.simulation.geography import BETWEEN_SITES_S, Place

SLACK_S = 0.05
LONE_DEATHS = 3


@dataclass(frozen=True, slots=True)
class TreePosition:
    """A device's place in the tree."""

    depth: int
    path_s: float
    """The delays of the links from its voter."""
    crosses_sites: bool
    """Its link to its parent."""

    @classmethod
    def of(cls, path: Sequence[Place]) -> "TreePosition":
        links = list(pairwise(path))
        return cls(len(links), sum(a.delay_s(b) for a, b in links), any(a.site != b.site for a, b in links[-1:]))

    @property
    def allowed_s(self) -> float:
        """Each link at its own delay, and one more for the commit to pass between voters."""
        return self.path_s + BETWEEN_SITES_S + SLACK_S


@dataclass(frozen=True, slots=True)
class Arrival:
    """One commit's arrival at one reader."""

    position: TreePosition
    delay_s: float
    """From the first voter's commit."""


@dataclass(slots=True)
class Run:
    """What was recorded of one workload on one tree."""

    commits: int
    voters_bytes: Counter[str]
    arrivals: list[Arrival]
    tree: list[TreePosition]
    reads_s: list[float] = field(default_factory=list)
    frames: list[tuple[float, bytes]] = field(default_factory=list)
    """What one reader was sent by its parent, and when."""


@dataclass(slots=True)
class Reattachment:
    """How long orphans took to find new parents, and the tree that resulted."""

    lone_s: list[float]
    """Of the orphans of a few deaths, one at a time."""
    orphans_s: list[float]
    """Of those of a third."""
    tree: list[TreePosition]


class OrphanTimer:
    """Times each device from the loss of its parent until it has a way to a voter again."""

    def __init__(self) -> None:
        self._times_s: list[float] = []
        self._since_s: dict[DeviceId, float | None] = {}

    def take(self) -> list[float]:
        """Those since the last call."""
        times_s, self._times_s = self._times_s, []
        return times_s

    def note(self, device: DeviceId, node: TreeNode, now_s: float) -> None:
        since_s = self._since_s.get(device, now_s)
        if node.is_rooted:
            if device in self._since_s and since_s is not None:
                self._times_s.append(now_s - since_s)
            self._since_s[device] = None
        elif node.parent is None and since_s is None:
            self._since_s[device] = now_s
