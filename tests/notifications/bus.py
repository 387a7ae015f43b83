"""A session bus of the test's own, with a notification service that notes what it is asked to show."""

import subprocess
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from jeepney import HeaderFields, MessageType, message_bus, new_method_return
from jeepney.io.blocking import open_dbus_connection

from testkit.devices import PATIENCE_S

CONFIGURATION = """<busconfig>
  <listen>unix:path={socket}</listen>
  <auth>EXTERNAL</auth>
  <policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>
</busconfig>"""
"""It names no directory of services, so the bus can start none of this machine's."""


@dataclass(frozen=True)
class Shown:
    summary: str
    body: str
    urgency: int


@contextmanager
def private_bus(directory):
    (file := directory / "bus.conf").write_text(CONFIGURATION.format(socket=directory / "bus"))
    command = ["dbus-daemon", "--nofork", "--print-address", f"--config-file={file}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            yield daemon.stdout.readline().strip()
        finally:
            daemon.terminate()


@contextmanager
def notification_service(address, capabilities=("body", "body-markup")):
    shown, ending = [], threading.Event()

    def answer(call):
        assert call.header.fields[HeaderFields.path] == "/org/freedesktop/Notifications"
        if call.header.fields[HeaderFields.member] == "GetCapabilities":
            return bus.send(new_method_return(call, "as", (list(capabilities),)))
        assert call.header.fields[HeaderFields.signature] == "susssasa{sv}i"
        bus.send(new_method_return(call, "u", (len(shown) + 1,)))
        return shown.append(Shown(*call.body[3:5], call.body[6]["urgency"][1]))

    def serve():
        while not ending.is_set():
            with suppress(TimeoutError):
                if (message := bus.receive(timeout=0.05)).header.message_type is MessageType.method_call:
                    answer(message)

    with open_dbus_connection(address, auth_timeout=PATIENCE_S) as bus:
        bus.send_and_get_reply(message_bus.RequestName("org.freedesktop.Notifications"))
        (thread := threading.Thread(target=serve)).start()
        try:
            yield shown
        finally:
            ending.set()
            thread.join()
