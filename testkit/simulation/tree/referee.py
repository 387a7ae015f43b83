"""What must hold after every event, and at rest. It trusts nothing that a liar holds."""

from oceanfs.dissemination.chooser import MAX_DEPTH
from oceanfs.dissemination.tree import FAN_OUT, VOTER_FAN_OUT, TreeNode
from oceanfs.keys.identity import DeviceId
from testkit.simulation.tree.members import LyingMember
from testkit.simulation.tree.overlay import Member, Overlay, name_of


class Cycle(AssertionError):
    """A device is its own ancestor."""


class TooManyChildren(AssertionError):
    """A device has more children than its fan-out allows."""


class DepthGrew(AssertionError):
    """A device went deeper without having lost its way to a voter."""


class Unattached(AssertionError):
    """At rest, a device has no way to a voter though there is room, or is wrong about its way."""


class Referee:
    """Checks the tree's invariants after each event, and its shape at rest."""

    def __init__(self, overlay: Overlay) -> None:
        self._overlay = overlay
        self._depths: dict[Member, int | None] = {}
        self._children: dict[Member, set[DeviceId]] = {}
        self._parents: dict[Member, DeviceId | None] = {}

    def check(self, member: Member) -> None:
        """An event changes one device, so any new cycle goes through it."""
        if isinstance(member, LyingMember):
            return
        node, before, depth = member.node, self._depths.get(member), member.node.place.depth
        self.ancestors(member)
        if depth is not None and depth > (MAX_DEPTH if before is None else before):
            raise DepthGrew(f"{name_of(member.id)} went from depth {before} to {depth}.")
        if node.children.keys() - self._children.get(member, ()) and len(node.children) > limit_of(node):
            raise TooManyChildren(f"{name_of(member.id)} took a child too many.")
        if node.parent != (former := self._parents.get(member)):
            what = "is orphaned" if node.parent is None else "attaches" if former is None else "moves"
            member.note(what + " with a subtree" * bool(node.children), f"to {name_of(node.parent)}")
        self._depths[member], self._children[member], self._parents[member] = depth, set(node.children), node.parent

    def ancestors(self, member: Member) -> list[Member]:
        """By leases that both ends hold, the nearest first. One that either end has dropped carries nothing."""
        chain = [member]
        while (parent := self._overlay.members.get(chain[-1].node.parent)) and not isinstance(parent, LyingMember):
            if chain[-1].id not in parent.node.children:
                break
            if parent in chain:
                raise Cycle(" > ".join(name_of(each.id) for each in (*chain, parent)))
            chain.append(parent)
        return chain[1:]

    def check_rest(self) -> None:
        nodes = [member.node for member in self._overlay.members.values()]
        rooted = [node for node in nodes if node.is_rooted]
        has_room = any(len(node.children) < limit_of(node) for node in rooted)
        has_barren = any(not lease.terms.can_feed_others for node in rooted for lease in node.children.values())
        for member in self._overlay.members.values():
            node, chain = member.node, [member, *self.ancestors(member)][::-1]
            if len(node.children) > limit_of(node):
                raise TooManyChildren(f"{name_of(member.id)} keeps a child too many.")
            if node.is_rooted and not (chain[0].node.is_voter and node.path == tuple(each.id for each in chain[:-1])):
                raise Unattached(f"{name_of(member.id)} is wrong about its way to a voter.")
            if not node.is_rooted and (has_room or (has_barren and node.terms.can_feed_others and node.fan_out != 0)):
                raise Unattached(f"{name_of(member.id)} is left out, though there is a place for it.")


def limit_of(node: TreeNode) -> int:
    if len(node.path) >= MAX_DEPTH or not (node.is_voter or node.terms.can_feed_others):
        return 0
    return (VOTER_FAN_OUT if node.is_voter else FAN_OUT) if node.fan_out is None else node.fan_out
