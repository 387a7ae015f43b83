"""The control socket refuses a wrong request with a sentence, and lets any release stop any other."""

import socket
import subprocess
import sys

import pytest

from oceanfs import OceanError
from oceanfs.api.call import connect
from oceanfs.api.library import ReadOptions, StatPath
from oceanfs.api.protocol import SOCKET_NAME, from_line, socket_address, to_line
from oceanfs.volume.where import Missing
from testkit.devices import Device, Fleet, wait_for

FIRST_RELEASE_S_STOP = b'{"format": 1, "call": "stop", "arguments": {}}\n'
FIRST_RELEASE_S_STOPPED = b'{"format": 1, "result": null}\n'
FIRST_RELEASE_S_DAEMON = f"""
import socket, sys

(listener := socket.socket(socket.AF_UNIX)).bind(sys.argv[1])
listener.listen()
while True:
    with listener.accept()[0] as connection, connection.makefile("rb") as requests:
        if (line := requests.readline()) == {FIRST_RELEASE_S_STOP!r}:
            sys.exit(connection.sendall({FIRST_RELEASE_S_STOPPED!r}))
        if line:
            connection.sendall(b'{{"format": 1, "error": "A control message has another format."}}\\n')
"""


@pytest.mark.parametrize(
    ("request_line", "cause"),
    [
        (b"hello\n", "not a JSON object"),
        (b'{"format": 1, "call": "status", "arguments": {}}\n', "restart the daemon"),
        (to_line(call="apply"), "does not know this command"),
        (to_line(call="sync", arguments={}), "takes the arguments"),
        (to_line(call="sync", arguments={"path": 1, "timeout_s": None}), "Expected str"),
        (to_line(call="sync", arguments={"path": None, "timeout_s": float("nan")}), "cannot be used"),
        (StatPath("", ReadOptions(None, Missing.WAIT, float("nan"))).to_line(), "cannot be used as timeout_s"),
        (to_line(call="follow_progress", arguments={"work": [], "path": None}), "Expected one of sync"),
    ],
    ids=[
        "not-json",
        "other-release",
        "unknown-call",
        "missing-arguments",
        "wrong-type",
        "not-a-number",
        "nested-not-a-number",
        "no-such-choice",
    ],
)
def test_a_wrong_request_gets_its_reason(solo: Device, request_line: bytes, cause: str) -> None:
    with socket.socket(socket.AF_UNIX) as connection, socket_address(solo.state) as address:
        connection.connect(address)
        connection.sendall(request_line)
        assert cause in from_line(connection.recv(1 << 16))["error"]
    assert solo.status().device == "solo"


@pytest.mark.parametrize("path", ["nul\0byte", "lone\ud800surrogate", "n" * 5000], ids=["nul", "surrogate", "long"])
def test_a_path_that_no_file_can_have_is_refused(solo: Device, path: str) -> None:
    with pytest.raises(OceanError) as raised:
        solo.client.restore(path, "0")
    assert "internal error" not in str(raised.value)


def test_the_key_and_the_socket_are_for_their_owner_alone(solo: Device) -> None:
    for path in (solo.state, solo.state / SOCKET_NAME, solo.state / "device.key"):
        assert path.stat().st_mode & 0o077 == 0


def test_the_first_release_s_stop_ends_this_daemon(fleet: Fleet) -> None:
    ann = fleet.device("ann").init().start()
    with connect(ann.state) as connection:
        connection.sendall(FIRST_RELEASE_S_STOP)
        assert connection.recv(1 << 16) == FIRST_RELEASE_S_STOPPED
    assert not ann.client.is_running()


def test_a_daemon_of_the_first_release_can_be_stopped_and_is_otherwise_to_be_restarted(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    command = [sys.executable, "-c", FIRST_RELEASE_S_DAEMON, SOCKET_NAME]
    with subprocess.Popen(command, cwd=ann.state) as daemon:
        try:
            wait_for(ann.client.is_running, "the daemon to listen")
            assert "restart the daemon" in ann.ctl("status", code=1).stderr
            assert ann.ctl("stop").stderr == "Stopped.\n"
            assert daemon.poll() == 0
        finally:
            daemon.kill()
