import click

from oceanfs.api.status import GetStatus
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ui import launch

EXAMPLES = """\b
Examples:
  oceanfs-ctl ui              print the address
  oceanfs-ctl ui --open       and show it in your browser
  oceanfs-ctl ui --port 7412  on a server, for: ssh -L 7412:127.0.0.1:7412 SERVER
  oceanfs-ctl ui --stop       end the page; the next has a new token"""


@click.command(epilog=EXAMPLES)
@click.option("--open", "to_open", is_flag=True, help="Show the page in your browser too.")
@click.option("--port", metavar="PORT", type=click.IntRange(0, 65535), default=0, help="Default: any that is free.")
@click.option("--stop", is_flag=True, help="Stop serving the page. Its address works no more.")
@json_option
@pass_target
def ui(target: CommandTarget, to_open: bool, port: int, stop: bool, as_json: bool) -> None:
    """Print the address of a local page with status, devices, history and conflicts.

    One page has all your folders. It is served to this machine alone, for as long as one of their daemons runs. Whoever
    has the address, and an account here, can read and restore your files.
    """
    if stop and (to_open or port):
        raise click.UsageError("--stop goes with neither --open nor --port.")
    if stop:
        was_served = launch.stop(target.volume())
        if as_json:
            say_json({"stopped": was_served})
        remark("Stopped the page." if was_served else "The page was not being served.")
        return
    target.client().call(GetStatus())  # a daemon of another release is refused here, and not in the page
    page = launch.ensure_served(target.state(), port)
    if as_json:
        say_json(page)
    else:
        say(page.url)
    if to_open and not launch.open_in_browser(target.state()):
        remark("No browser could be opened from here; paste the address into one.")
