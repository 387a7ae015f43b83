import threading
import time
from contextlib import suppress

import click

from oceanfs.api.call import FROZEN_AFTER_S, ControlClient
from oceanfs.api.status import GetStatus
from oceanfs.api.sync import DescribeSync, Sync
from oceanfs.ctl.options import examples, path_argument, timeout_option
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import ProgressDisplay, waiting
from oceanfs.errors import OceanError

EXPLAIN_AFTER_S = 2


@click.command(epilog=examples("sync", "sync ~/Ocean/thesis --timeout 5m"))
@path_argument(required=False)
@timeout_option
@pass_target
def sync(target: CommandTarget, path: str | None, timeout: float | None) -> None:
    """Wait until all written here is committed, and all committed is here.

    With PATH, fetch that first, and do not wait for the rest. It says when this device has the only copy.
    """
    client, began_s = target.client(path), time.monotonic()
    wait_until_in_step(client, None if path is None else target.in_volume(path), timeout)
    if path is None or not target.state(path).nested_states():  # With no path, the daemon has waited for those.
        return
    from oceanfs.ctl.nested_folders import parts_of

    for part in parts_of(client, target.in_volume(path))[1:]:
        part.client.call(Sync("", None if timeout is None else max(timeout - (time.monotonic() - began_s), 0)))


def wait_until_in_step(client: ControlClient, path: str | None, timeout_s: float | None) -> None:
    advice = "The daemon goes on syncing, and keeps what has arrived; `oceanfs-ctl sync` waits for the rest."
    with waiting(client.state, "sync", advice, path) as display:
        explanation = threading.Timer(EXPLAIN_AFTER_S, _explain_wait, [client, display])
        explanation.daemon = True
        if timeout_s is None:
            explanation.start()
        request = Sync(path, timeout_s)
        version = client.call(request) if timeout_s is None else client.call_within(request, timeout_s + FROZEN_AFTER_S)
        explanation.cancel()
    for sentence in client.call_within(DescribeSync(version)):
        remark(sentence)


def _explain_wait(client: ControlClient, display: ProgressDisplay) -> None:
    with suppress(OceanError):
        if not (report := client.call(GetStatus())).quorum:
            until = "`oceanfs-ctl online`" if report.offline else "enough devices are connected to vote"
            display.remark(f"Nothing can be confirmed from here, so this waits until {until}.")
