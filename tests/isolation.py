"""Keeps pytest-xdist's workers out of each other's way.

On one network, a worker could take a port that another's stopped daemon means to use again. With one mount table, a
test that unshares it would copy the other workers' mounts, and keep them alive after they are unmounted.
"""

import ctypes
import threading

from testkit.devices import run

_CLONE_NEWNS, _CLONE_NEWNET = 0x00020000, 0x40000000


def enter_private_namespaces() -> None:
    """Does nothing where the kernel refuses, as it does to all but root."""
    assert threading.current_thread() is threading.main_thread(), "/proc/self shows the main thread's namespaces"
    if ctypes.CDLL(None).unshare(_CLONE_NEWNS | _CLONE_NEWNET) == 0:
        run("mount", "--make-rprivate", "/")
        run("ip", "link", "set", "lo", "up")
