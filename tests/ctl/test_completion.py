"""completion."""

import os
import shutil

import pytest

from testkit.devices import CTL, run, wait_for

SCRIPT = """
eval "$(oceanfs-ctl completion bash)"
COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
_oceanfs_ctl_completion oceanfs-ctl
printf '%s\\n' "${COMPREPLY[@]}"
"""


def environment_of(device):
    return device.environment | {"PATH": f"{os.path.dirname(CTL)}:{os.environ['PATH']}"}


def offered(device, *words):
    words = "oceanfs-ctl", "--state", device.state, *words
    return run("bash", "-c", SCRIPT, "bash", *words, env=environment_of(device)).stdout.split()


def test_tab_offers_devices_and_only_those_snapshots_that_are_safe_unquoted(pair):
    names = "tab-safe", "tab$(touch x)", "tab\x1b[2J", "tab two"
    for name in names:
        pair.ann.client.create_snapshot(name)
    # A daemon that takes over a second to answer is given up on, and then nothing is offered.
    assert wait_for(lambda: offered(pair.ann, "revoke", ""), "an offer") == ["ann", "bob"]
    assert wait_for(lambda: offered(pair.ann, "restore", "x", "--at", "tab"), "an offer") == ["tab-safe"]
    for name in names:
        pair.ann.client.delete_snapshot(name)


def test_tab_offers_settings_and_starts_no_daemon(fleet):
    ann = fleet.device("ann").init()
    assert offered(ann, "config", "log_") == ["log_level"]
    assert offered(ann, "config", "log_level", "d") == ["debug"]
    assert offered(ann, "revoke", "") == []
    assert ann.pid() is None


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_the_other_shells_get_a_script_that_calls_back(shell):
    script = run(CTL, "completion", shell).stdout
    assert f"_OCEANFS_CTL_COMPLETE={shell}_complete" in script
    if shutil.which(shell):
        run(shell, "-n", input=script, stdin=None)
