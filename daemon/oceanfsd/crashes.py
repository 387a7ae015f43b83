"""Records fatal signals. Damage to LMDB's file can kill the process, so after one the index is rebuilt."""

import faulthandler
import logging
import os
from pathlib import Path

log = logging.getLogger(__name__)


def crashed_last_time(report: Path) -> bool:
    text = report.read_text(errors="replace") if report.exists() else ""
    if text:
        log.warning("the last run crashed:\n%s", "".join(f"  {line}" for line in text.splitlines(keepends=True)))
    return bool(text)


def report_crashes_to(report: Path) -> None:
    faulthandler.enable(os.open(report, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600))
