import dataclasses

import click

from oceanfs.api.call import ControlClient, NotRunning
from oceanfs.api.protocol import to_json
from oceanfs.api.settings import Configure, GetRelay, GetVolumeSettings, SetRelay
from oceanfs.api.status import GetStatus
from oceanfs.ctl import suggestions
from oceanfs.ctl.each_folder import for_each_folder, name_of, remark_if_nested
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.target import CommandTarget, pass_target, started
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory


class _ListsSettings(click.Command):
    """A command whose help ends with every setting and its meaning."""

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        from oceanfs.statedir.setting_rules import RULES

        super().format_help_text(ctx, formatter)
        with formatter.section("Settings"):
            formatter.write_dl([(key, RULES[key].meaning) for key in sorted(RULES)])


@click.command(
    cls=_ListsSettings,
    epilog=examples(
        "config",
        "config cache_size 10 GB",
        "config upload_limit 10 Mbit/s",
        "config upload_limit ''",
        "config relay ADDRESS",
    ),
)
@click.argument("key", required=False, shell_complete=suggestions.setting_keys)
@click.argument("values", metavar="[VALUE]...", nargs=-1, shell_complete=suggestions.setting_values)
@json_option
@pass_target
def config(target: CommandTarget, key: str | None, values: tuple[str, ...], as_json: bool) -> None:
    """Read or set config.toml in the state directory. A change applies at once; '' restores the default.

    gitignore and no_text_merge hold for the whole volume. So does relay, the address that `oceanfs-ctl relay` prints,
    which is not in the file. Without --folder or --state, that is set for every folder that you administer,
    and for those that you make later.
    """
    from oceanfs.statedir.settings import INHERITED_KEYS, VOLUME_KEYS, SettingsFile, check_key

    if key in ("get", "set", "list") or "=" in (key or ""):
        raise click.UsageError("Write `config` to list the settings, `config KEY` to read one, or `config KEY VALUE`.")
    if key == "relay":
        _relay(target, values, as_json=as_json)
        return
    if key is not None and values:
        change_setting(target, key, values)
        return
    state = target.volume()
    settings = dataclasses.asdict(target.settings().as_written())
    if state.parent is not None:
        above = SettingsFile(state.top.settings_file).as_written()
        settings |= {each: getattr(above, each) for each in INHERITED_KEYS}
    if key is not None:
        check_key(key)
    if key in (None, *VOLUME_KEYS):
        settings |= _of_the_volume(ControlClient(state.path), is_asked_for=key is not None)
    if as_json:
        say_json(settings if key is None else settings[key])
    elif key is None:
        for name, value in settings.items():
            say(f"{name} = {to_json(value)}")
    else:
        for value in settings[key] if isinstance(settings[key], tuple) else [settings[key]]:
            say(value if isinstance(value, str) else to_json(value))


def _relay(target: CommandTarget, values: tuple[str, ...], *, as_json: bool) -> None:
    if not values:
        (say_json if as_json else say)(target.client().call(GetRelay()))
        return
    from oceanfs.history.relay_address import RelayAddress
    from oceanfs.statedir.user_relay import keep_user_relay

    if address := "".join(values).strip():
        address = RelayAddress.parse(address).spelled()
    tops, own = target.tops(), target.top()
    target.require_volume(tops[0])
    remark_if_nested(target, "sets the relay of")
    if target.is_for_all_folders():
        keep_user_relay(address)

    def set_relay(state: StateDirectory) -> list[str]:
        return _set_relay(started(state), address) if state.path == own.path else _set_relay_if_admin(state, address)

    for_each_folder(tops, set_relay)


def _set_relay_if_admin(state: StateDirectory, address: str) -> list[str]:
    from oceanfs.statedir.user_relay import RelayNote, leave_relay_note

    client = ControlClient(state.path)
    try:
        role = client.call_within(GetStatus()).role
    except NotRunning:
        leave_relay_note(state, RelayNote(address, replaces=True))
        return ["It is stopped. When it starts it takes that relay, if you are its admin."]
    return _set_relay(client, address) if role == "admin" else ["You are not its admin, so it keeps its relay."]


def _set_relay(client: ControlClient, address: str) -> list[str]:
    outcome, said = client.call(SetRelay(address)), []
    if outcome.is_filed:
        meanwhile = " Meanwhile, run the same command on each device that is out of reach." if address else ""
        said.append(f"That holds for the whole volume once a majority of voters has committed it.{meanwhile}")
    elif not outcome.is_the_volumes:
        said.append("That holds for this device alone, since only an admin can set the volume's relay.")
    if outcome.problem is not None:
        said.append(f"That is set, but the relay cannot be used now: {outcome.problem}.")
    return said


def _of_the_volume(client: ControlClient, *, is_asked_for: bool) -> dict[str, object]:
    if not client.is_running():
        if is_asked_for:
            remark("The daemon is stopped, so this is what was last set here. Another device may have changed it.")
        return {}
    try:
        found = client.call(GetVolumeSettings())
    except OceanError:
        if is_asked_for:
            raise
        return {}  # a device with no key can still list its own settings
    return {"gitignore": found.gitignore, "no_text_merge": found.no_text_merge}


def set_offline(target: CommandTarget, is_offline: bool, *, for_all: bool) -> None:
    def change(state: StateDirectory) -> list[str]:
        change_setting(CommandTarget(state.path), "offline", (str(is_offline).lower(),))
        return ["Offline." if is_offline else "Online."]

    tops, own = target.tops(), target.top()
    if not (for_all or own.token_file.exists()):
        target.require_volume(own)
    remark_if_nested(target, "holds for all of")
    for_each_folder(tops if for_all else [own], change)
    if len(tops) > 1 and not for_all:
        remark(f"That is {name_of(own)} alone; add --all for your other folders too.")


def change_setting(target: CommandTarget, key: str, values: tuple[str, ...]) -> None:
    from oceanfs.statedir.settings import INHERITED_KEYS, SettingsFile

    state = target.top() if key in INHERITED_KEYS else target.state()
    if not state.token_file.exists():  # a device that joins by bundle may go offline before it first starts
        target.require_volume(state)
    if (client := ControlClient(state.path)).is_running():
        client.call(Configure(key, values))
    else:
        file = SettingsFile(state.settings_file)
        file.change(key, values)
        file.save()
