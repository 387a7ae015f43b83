"""Gives a folder that has just been made or joined what the user's other folders have: the service and the relay."""

from contextlib import suppress

from oceanfs.api.call import ControlClient
from oceanfs.api.settings import GetRelay
from oceanfs.api.status import GetStatus
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import command_for
from oceanfs.errors import OceanError, as_sentence
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.folder_list import ANSWER_S, top_folders
from oceanfs.statedir.service_units import register_unit, service_text, unregister_unit
from oceanfs.statedir.systemd_unit import installed_unit, unit_for
from oceanfs.statedir.user_relay import RelayNote, leave_relay_note, user_relay


def set_up_like_the_others(state: StateDirectory, *, with_service: bool = True) -> None:
    """Call it before the daemon first starts. A state directory that has no name is left alone."""
    named = [StateDirectory(each.state) for each in top_folders()]
    others = [each for each in named if each.path != state.path]
    if len(others) == len(named):
        return
    if address := _relay_of(others):
        leave_relay_note(state, RelayNote(address, replaces=False))
    model = next(filter(None, map(installed_unit, others)), None)
    if with_service and model is not None and installed_unit(state) is None:
        _install_service(state, is_system=model.is_system)


def _relay_of(others: list[StateDirectory]) -> str:
    """A user who named the relay on another machine has it only in the rosters, of which the first folder's counts."""
    if (address := user_relay()) is not None or not others:
        return address or ""
    with suppress(OceanError):
        client = ControlClient(others[0].path)
        if client.call_within(GetStatus(), ANSWER_S).role == "admin":
            return client.call_within(GetRelay(), ANSWER_S)
    return ""


def _install_service(state: StateDirectory, *, is_system: bool) -> None:
    unit = unit_for(state, is_system=is_system)
    try:
        register_unit(unit, service_text(state, unit))
    except (OceanError, OSError) as error:
        with suppress(OceanError, OSError):
            if unit.file.exists():
                unregister_unit(unit)
        remark(f"The service does not cover this folder yet. {as_sentence(error)}")
        remark(f"To have it start at boot, run `{command_for(state)} service install{' --system' * is_system}`.")
