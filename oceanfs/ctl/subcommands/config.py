import dataclasses

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.protocol import to_json
from oceanfs.api.settings import Configure, GetRelay, GetVolumeSettings, SetRelay
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError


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
    which is not in the file.
    """
    from oceanfs.statedir.settings import VOLUME_KEYS, check_key

    if key in ("get", "set", "list") or "=" in (key or ""):
        raise click.UsageError("Write `config` to list the settings, `config KEY` to read one, or `config KEY VALUE`.")
    if key == "relay":
        _relay(target.client(), values, as_json=as_json)
        return
    if key is not None and values:
        change_setting(target, key, values)
        return
    state = target.volume()
    settings = dataclasses.asdict(target.settings().as_written())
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


def _relay(client: ControlClient, values: tuple[str, ...], *, as_json: bool) -> None:
    if not values:
        (say_json if as_json else say)(client.call(GetRelay()))
        return
    outcome = client.call(SetRelay(address := "".join(values).strip()))
    if outcome.is_filed:
        meanwhile = " Meanwhile, run the same command on each device that is out of reach." if address else ""
        remark(f"That holds for the whole volume once a majority of voters has committed it.{meanwhile}")
    elif not outcome.is_the_volumes:
        remark("That holds for this device alone, since only an admin can set the volume's relay.")
    if outcome.problem is not None:
        remark(f"That is set, but the relay cannot be used now: {outcome.problem}.")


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


def change_setting(target: CommandTarget, key: str, values: tuple[str, ...]) -> None:
    state = target.state()
    if not state.token_file.exists():  # a device that joins by bundle may go offline before it first starts
        state.require_volume()
    if (client := ControlClient(state.path)).is_running():
        client.call(Configure(key, values))
    else:
        file = target.settings()
        file.change(key, values)
        file.save()
