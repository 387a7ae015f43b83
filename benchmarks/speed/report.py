"""Samples as Markdown tables and as JSON, each row held against its targets."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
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
    limit: float
    runs: Sequence[float] = ()
    """If `value` is the median of several runs, the figure of each."""

    @property
    def met(self) -> bool:
        return self.value < self.limit

    def __str__(self) -> str:
        return f"{_figure(self.value)}{_spread(self.runs)} {'met' if self.met else 'MISSED'}"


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
        self.checks.append(Check(target, value, limit))
        return self

    @staticmethod
    def typical_of(runs: Sequence["Row"]) -> "Row":
        """Has one sample for each run. Ratios are taken within a run, since the machine's speed drifts."""
        samples, checks = defaultdict[str, list[float]](list), defaultdict[tuple[str, float], list[float]](list)
        for run in runs:
            for column in run.samples:
                samples[column].append(run[column])
            for check in run.checks:
                checks[check.target, check.limit].append(check.value)
        medians = [Check(target, median(values), limit, values) for (target, limit), values in checks.items()]
        return Row(runs[0].label, dict(samples), medians)


@dataclass(frozen=True, slots=True)
class Table:
    """The rows of one part of the benchmark. It prints as Markdown."""

    title: str
    rows: list[Row]
    shows_spread: bool = False

    def __str__(self) -> str:
        columns = dict.fromkeys(column for each in self.rows for column in each.samples)
        targets = dict.fromkeys(check.target for each in self.rows for check in each.checks)
        lines = [heading(self.title, *columns, *targets)]
        for each in self.rows:
            checks = {check.target: check for check in each.checks}
            figures = (self._cell(each.samples[column]) if column in each.samples else "" for column in columns)
            lines.append(row(each.label, *figures, *(checks.get(target, "") for target in targets)))
        return "\n".join(lines)

    def _cell(self, samples: list[float]) -> str:
        return _figure(median(samples)) + _spread(samples if self.shows_spread else ())


@dataclass(frozen=True, slots=True)
class Record:
    """All that was measured, with the tables of every run. It is what `--json` writes."""

    machine: str
    scale: float
    rounds: int
    tables: list[Table] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)

    def rows_of(self, title: str) -> list[Row]:
        return [each for table in self.tables if table.title == title for each in table.rows]

    def typical(self) -> "Record":
        """Has each table once, with the median of the runs, and the least and the most of them."""
        runs = defaultdict[str, dict[str, list[Row]]](dict)
        for table in self.tables:
            for each in table.rows:
                runs[table.title].setdefault(each.label, []).append(each)
        tables = [
            Table(title, [*map(Row.typical_of, rows.values())], shows_spread=True) for title, rows in runs.items()
        ]
        return replace(self, tables=tables)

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


def _spread(runs: Sequence[float]) -> str:
    return f" ({_figure(min(runs))} to {_figure(max(runs))})" if len(runs) > 1 else ""


def _figure(value: float) -> str:
    return f"{value:,.{0 if value >= 100 or value == int(value) else 1 if value >= 10 else 2 if value >= 0.1 else 3}f}"
