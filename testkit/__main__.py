"""The program behind `tools/simulate`."""

from testkit.commands.program import Program

PROGRAM = Program(
    "tools/simulate",
    "Searches for faults, with seeded simulations and a model checker. It exits with 1 if it finds one.",
    {name: f"testkit.commands.{name}" for name in ("elections", "tree", "locks", "collection", "model", "merges")},
)

if __name__ == "__main__":
    PROGRAM.run()
