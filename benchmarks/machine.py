"""Describes the machine that a benchmark runs on, and reads the CPU time of its daemons."""

import os
import platform
import re
import resource
import time
from pathlib import Path

from testkit.devices import Device, run


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {memory_gib:.0f} GiB, "
        f"Linux {platform.release()}, Python {platform.python_version()}, load {os.getloadavg()[0]:.1f}."
    )


def describe_programs(commands: dict[str, str]) -> str:
    """`commands` has, for each program's name, the shell command that prints its version."""
    return ", ".join(f"{name} {_version(command)}" for name, command in commands.items()) + "."


def pid_of(device: Device) -> int:
    pid = device.pid()
    assert pid is not None, f"the daemon of {device.name} is not running"
    return pid


def cpu_s(pid: int) -> float:
    return time.clock_gettime(~pid << 3 | 2)  # the clock that clock_getcpuclockid(3) names


def children_cpu_s() -> float:
    """The CPU time of the commands that this process ran and waited for."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _version(command: str) -> str:
    found = re.search(r"\d+(\.\d+)+", run("sh", "-c", command, code=None).stdout)
    return found[0] if found else "absent"
