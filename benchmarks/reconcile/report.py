"""Rows of Markdown tables, each held against its target."""

import re

from benchmarks.limits.report import describe_machine as describe_hardware
from testkit.devices import run


def describe_machine() -> str:
    rsync, unison = _version("rsync", "--version"), _version("unison", "-version")
    return f"{describe_hardware().splitlines()[0]} rsync {rsync}, Unison {unison}."


def heading(*cells: str) -> str:
    return row(*cells) + "\n" + "|---" * len(cells) + "|"


def row(*cells: object) -> str:
    return f"| {' | '.join(f'{cell:,}' if isinstance(cell, int) else str(cell) for cell in cells)} |"


def verdict(**met: bool) -> str:
    missed = [name for name, is_met in met.items() if not is_met]
    return f"MISSED: {', '.join(missed)}" if missed else "met"


def _version(*command: str) -> str:
    found = re.search(r"version (\S+)", run(*command).stdout)
    return found[1] if found else "unknown"
