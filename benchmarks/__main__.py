"""The program behind `tools/bench`."""

from testkit.commands.program import Program

_PACKAGES = "speed", "reconcile", "limits", "commits", "tree", "deno"
_MODULES = "dht", "space", "year", "archive", "library", "search", "roaming", "webdav", "times", "relay", "folders"

PROGRAM = Program(
    "tools/bench",
    "Measures OceanFS, prints Markdown tables, and draws the figures of the docs.",
    {name: f"benchmarks.{name}.command" for name in _PACKAGES} | {name: f"benchmarks.{name}" for name in _MODULES},
)

if __name__ == "__main__":
    PROGRAM.run()
