"""`tools/simulate locks`."""

from testkit.commands.seeds import seeded_command
from testkit.simulation.locks.broken_rules import BROKEN_RULES
from testkit.simulation.locks.scenario import simulate

command = seeded_command(
    "locks", "Check that file locks exclude, show what was written and take turns.", simulate, BROKEN_RULES
)
