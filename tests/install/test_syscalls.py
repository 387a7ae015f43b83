import os
import select
import subprocess

import pytest

from oceanfs import syscalls


def test_a_process_can_be_awaited_in_a_python_without_pidfd_open(monkeypatch):
    monkeypatch.delattr(os, "pidfd_open", raising=False)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child, open(syscalls.pidfd_open(child.pid)) as process:
        assert not select.select([process], [], [], 0)[0]
        child.stdin.close()
        assert select.select([process], [], [], 60)[0]
    with pytest.raises(ProcessLookupError):
        syscalls.pidfd_open(child.pid)
