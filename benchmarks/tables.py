"""Results as Markdown tables, ready for the docs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from benchmarks.machine import describe_machine


@dataclass(frozen=True, slots=True)
class Measurement:
    """One measured case, and whether it met its target if it has one."""

    what: str
    measured: str
    target: str = ""
    is_met: bool = True

    def __str__(self) -> str:
        return row(self.what, self.measured, self.target and f"{self.target}: {'met' if self.is_met else 'MISSED'}")


def print_measurements(measurements: Iterable[Measurement]) -> bool:
    """Prints the machine, and then each row as it is measured. Returns whether all met their targets."""
    print(f"{describe_machine()}\n\n{heading('Case', 'Measured', 'Target')}")
    all_met = True
    for each in measurements:
        print(each)
        all_met &= each.is_met
    return all_met


def markdown(titles: Sequence[str], *rows: Sequence[object]) -> str:
    return "\n".join([heading(*titles), *(row(*cells) for cells in rows)])


def heading(*cells: str) -> str:
    return row(*cells) + "\n" + "|---" * len(cells) + "|"


def row(*cells: object) -> str:
    return f"| {' | '.join(f'{cell:,}' if isinstance(cell, int) else str(cell) for cell in cells)} |"


def verdict(**met: bool) -> str:
    missed = [name for name, is_met in met.items() if not is_met]
    return f"MISSED: {', '.join(missed)}" if missed else "met"
