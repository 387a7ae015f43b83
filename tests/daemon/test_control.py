"""The control socket answers a wrong request with a sentence, and goes on serving."""

import socket

import pytest

from oceanfs import OceanError
from oceanfs.api.protocol import SOCKET_NAME, from_line, socket_address, to_line
from testkit.devices import Device


@pytest.mark.parametrize(
    ("request_line", "cause"),
    [
        (b"hello\n", "not a JSON object"),
        (b'{"format": 2}\n', "same release"),
        (to_line(call="apply"), "does not know this command"),
        (to_line(call="sync", arguments={}), "takes the arguments"),
        (to_line(call="sync", arguments={"path": 1, "timeout_s": None}), "Expected str"),
        (to_line(call="sync", arguments={"path": None, "timeout_s": float("nan")}), "cannot be used"),
    ],
    ids=["not-json", "newer-format", "unknown-call", "missing-arguments", "wrong-type", "not-a-number"],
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
