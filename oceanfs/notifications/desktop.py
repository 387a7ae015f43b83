"""Shows a notification through the freedesktop.org service on the user's session bus."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import trio

log = logging.getLogger(__name__)

SERVICE, OBJECT = "org.freedesktop.Notifications", "/org/freedesktop/Notifications"
CALL_TIMEOUT_S = 10
NORMAL, CRITICAL = 1, 2


@dataclass(frozen=True, slots=True)
class DesktopNotice:
    """One notification. Both parts are plain text."""

    summary: str
    body: str
    is_urgent: bool = False
    """An urgent one stays until it is dismissed."""


@dataclass(frozen=True, slots=True)
class Desktop:
    """A session bus, on which there may or may not be a desktop at any moment."""

    address: str

    async def show(self, notice: DesktopNotice) -> bool:
        """Returns False if there was nothing to show it, so that it is worth trying again."""
        with trio.move_on_after(4 * CALL_TIMEOUT_S):
            try:
                await trio.to_thread.run_sync(self._send, notice, abandon_on_cancel=True)
                return True
            except Exception as error:  # jeepney has no one base for its errors
                log.debug("no desktop took a notification: %r", error)
        return False

    def _send(self, notice: DesktopNotice) -> None:
        import html

        from jeepney import DBusAddress, new_method_call  # only now, since most starts never need it
        from jeepney.io.blocking import open_dbus_connection
        from jeepney.wrappers import unwrap_msg

        service = DBusAddress(OBJECT, SERVICE, SERVICE)
        with open_dbus_connection(self.address, auth_timeout=CALL_TIMEOUT_S) as bus:
            question = new_method_call(service, "GetCapabilities")
            (capabilities,) = unwrap_msg(bus.send_and_get_reply(question, timeout=CALL_TIMEOUT_S))
            body = html.escape(notice.body, quote=False) if "body-markup" in capabilities else notice.body
            hints = {"urgency": ("y", CRITICAL if notice.is_urgent else NORMAL)}
            arguments = ("OceanFS", 0, "dialog-warning", notice.summary, body, list[str](), hints, -1)
            call = new_method_call(service, "Notify", "susssasa{sv}i", arguments)
            with suppress(TimeoutError):  # it has been sent, and another would show it twice
                unwrap_msg(bus.send_and_get_reply(call, timeout=CALL_TIMEOUT_S))


def desktop_in(environment: Mapping[str, str]) -> Desktop | None:
    """Finds the session bus as systemd's and GLib's clients do. An address that is not a local socket means none."""
    address, runtime = environment.get("DBUS_SESSION_BUS_ADDRESS", ""), environment.get("XDG_RUNTIME_DIR", "")
    if not address and runtime.startswith("/"):
        address = "unix:path=" + re.sub("[%,;=]", lambda found: f"%{ord(found[0]):02x}", f"{runtime}/bus")
    return next((Desktop(each) for each in address.split(";") if each.startswith("unix:")), None)
