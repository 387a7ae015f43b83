"""Runs a function in private namespaces, where loopback carries only its traffic and it can leave nothing running."""

import pickle
import subprocess
import sys
from collections.abc import Callable

import click

_UNSHARE = ["unshare", "--mount", "--net", "--pid", "--uts", "--fork", "--kill-child", "--mount-proc"]
"""When the namespaces' first process ends, the kernel ends the others and drops their mounts."""
_REAPER = ["bash", "-c", 'ip link set lo up && "$@"; exit $?', "isolated"]
"""The first process is a shell, because it must reap orphans: a stopped daemon would otherwise look alive."""


def require_namespaces() -> None:
    if subprocess.run([*_UNSHARE, "true"], capture_output=True, check=False).returncode:
        raise click.ClickException("This needs root, and a kernel or container that allows private namespaces.")


def run_isolated(work: Callable[[], object], timeout_s: float | None = None) -> bool:
    """Whether `work` ended well and in time. It is pickled, and runs in a new process."""
    command = [*_UNSHARE, *_REAPER, sys.executable, "-u", "-P", "-m", __name__]
    try:
        return subprocess.run(command, input=pickle.dumps(work), timeout=timeout_s, check=False).returncode == 0
    except subprocess.TimeoutExpired:
        return False


if __name__ == "__main__":
    try:
        pickle.load(sys.stdin.buffer)()
    except KeyboardInterrupt:
        sys.exit(130)
