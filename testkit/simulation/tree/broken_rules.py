"""Ways to get the tree wrong. Each patches one rule of the production code, to test the referee."""

from functools import partial

from oceanfs.dissemination.chooser import MAX_DEPTH
from oceanfs.dissemination.lease import Lease
from oceanfs.dissemination.tree import TreeNode
from testkit.simulation.broken_rule import BrokenRule, first_catch_by
from testkit.simulation.tree.referee import Cycle, DepthGrew, TooManyChildren, Unattached
from testkit.simulation.tree.scenario import MissedCommit, simulate

BROKEN_RULES = [
    BrokenRule("no freeze", TreeNode, "_is_frozen", lambda node: not node.is_rooted, Cycle, 17),
    BrokenRule("no depth limit", TreeNode, "_deepest", lambda node: MAX_DEPTH, DepthGrew, 11),
    BrokenRule("any place is believed", TreeNode, "_may_take", lambda node, parent, placed: True, DepthGrew, 11),
    BrokenRule("no bound on fan-out", TreeNode, "_capacity", lambda node: 100, TooManyChildren),
    BrokenRule("nobody gives way", TreeNode, "_leaf_child", lambda node: None, Unattached, 50),
    BrokenRule("a laggard is never forgiven", Lease, "note_acknowledged", lambda lease, version: None, MissedCommit),
]
first_catch = partial(first_catch_by, simulate)
