"""Samples as Markdown tables and as JSON, each row held against its targets."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

from benchmarks.tables import heading, row

OCEANFS, MOOSEFS, GLUSTERFS, FLOOR, DISK = "OceanFS", "MooseFS", "GlusterFS", "Bare pyfuse3", "Disk"
DAEMONS_CPU = "Daemons' CPU"


@dataclass(frozen=True, slots=True)
class Check:
    """One figure, held against its target."""

    target: str
    value: float
    met: bool

    def __str__(self) -> str:
        return f"{_figure(self.value)} {'met' if self.met else 'MISSED'}"


@dataclass(slots=True)
class Row:
    """The samples of one case, by column. Indexing gives a column's median."""

    label: str
    samples: dict[str, list[float]]
    checks: list[Check] = field(default_factory=list)

    def __getitem__(self, column: str) -> float:
        return median(self.samples[column])

    def ratio_under(self, limit: float, rival: str, own: str = OCEANFS) -> "Row":
        return self.under(limit, self[own] / self[rival], f"÷ {rival}, under {limit:g}")

    def under(self, limit: float, value: float, target: str) -> "Row":
        self.checks.append(Check(target, value, value < limit))
        return self


@dataclass(frozen=True, slots=True)
class Table:
    """The rows of one part of the benchmark. It prints as Markdown."""

    title: str
    rows: list[Row]

    def __str__(self) -> str:
        columns = dict.fromkeys(column for each in self.rows for column in each.samples)
        targets = dict.fromkeys(check.target for each in self.rows for check in each.checks)
        lines = [heading(self.title, *columns, *targets)]
        for each in self.rows:
            checks = {check.target: check for check in each.checks}
            figures = (_figure(each[column]) if column in each.samples else "" for column in columns)
            lines.append(row(each.label, *figures, *(checks.get(target, "") for target in targets)))
        return "\n".join(lines)


@dataclass(frozen=True, slots=True)
class Record:
    """All that one run measured. It is what `--json` writes."""

    machine: str
    scale: float
    rounds: int
    tables: list[Table] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)

    def rows_of(self, title: str) -> list[Row]:
        return [each for table in self.tables if table.title == title for each in table.rows]

    def summary(self) -> str:
        verdicts = [check.met for table in self.tables for each in table.rows for check in each.checks]
        failures = f" Not measured: {', '.join(self.failed)}." if self.failed else ""
        return f"Met {sum(verdicts)} of {len(verdicts)} targets.{failures}"

    def save(self, file: Path) -> None:
        file.write_text(json.dumps(asdict(self), indent=1) + "\n")

    @staticmethod
    def load(file: Path) -> "Record":
        saved = json.loads(file.read_text())
        tables = [Table(table["title"], list(map(_load_row, table["rows"]))) for table in saved["tables"]]
        return Record(**{**saved, "tables": tables})


def _load_row(saved: dict) -> Row:
    return Row(saved["label"], saved["samples"], [Check(**check) for check in saved["checks"]])


def _figure(value: float) -> str:
    return f"{value:,.{0 if value >= 100 or value == int(value) else 1 if value >= 10 else 2 if value >= 0.1 else 3}f}"
