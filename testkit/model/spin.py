"""Runs spin on a model's text: an exhaustive search, or one random walk."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

ELECTION = Path(__file__).with_name("election.pml")


@dataclass(frozen=True)
class Search:
    """The result of an exhaustive search of the model."""

    states: int
    violated: str | None
    """The assertion that failed, as spin prints it."""


def search(model: str, *, optimise: bool = True, **defines: object) -> Search:
    """Stops at the first violation. Without one, it has visited every state."""
    header = "".join(f"#define {name} {value}\n" for name, value in defines.items())
    with tempfile.TemporaryDirectory(prefix="oceanfs-spin-") as directory:
        Path(directory, "model.pml").write_text(header + model)
        _run(directory, "spin", "-a", "model.pml")
        _run(directory, "gcc", f"-O{optimise:d}", "-w", "-DSAFETY", "-DNOREDUCE", "-DNOCOMP", "-o", "pan", "pan.c")
        report = _run(directory, "./pan", "-n", "-w20")
    states, violation = re.search(r"(\S+) states, stored", report), re.search(r"assertion violated (.*) \(at", report)
    is_complete = "errors: 0" in report and not re.search("not completed|too small|out of memory", report)
    if states is None or not (violation or is_complete):
        raise RuntimeError(f"The search did not finish:\n{report}")
    return Search(int(float(states[1])), violation[1] if violation else None)


def walk(seed: int, steps: int) -> list[str]:
    """The whole lines that the election prints."""
    with tempfile.TemporaryDirectory(prefix="oceanfs-spin-") as directory:
        printed = _run(directory, "spin", "-T", f"-n{seed}", f"-u{steps}", str(ELECTION))
    return re.findall(r"^(?:weights|voter) .*[a-z0-9]$", printed, re.MULTILINE)


def _run(directory: str, *command: str) -> str:
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
