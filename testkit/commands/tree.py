"""`tools/simulate tree`."""

from testkit.commands.seeds import seeded_command
from testkit.simulation.tree.broken_rules import BROKEN_RULES
from testkit.simulation.tree.scenario import simulate

command = seeded_command("tree", "Check that dissemination trees come to rest after faults.", simulate, BROKEN_RULES)
