import click

from oceanfs.ctl.options import listen_option, name_option
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.statedir.directory import StateDirectory


@click.command()
@name_option
@listen_option
@click.option(
    "--expect-voters", metavar="N", type=click.IntRange(1, 1000), help="The first N devices vote, and get 1/N each."
)
@click.option("--byzantine", is_flag=True, help="Survive one lying voter in four. Commits take more than two thirds.")
@pass_target
def init(
    target: CommandTarget, name: str | None, listen: str | None, expect_voters: int | None, byzantine: bool
) -> None:
    """Make a volume, with this device as its admin.

    \b
    Examples:
      oceanfs-ctl init --name laptop
      oceanfs-ctl --folder work init
      oceanfs-ctl --state ~/work-volume init --listen 0.0.0.0:7412
    """
    found_volume(target.for_new_volume(), name, listen, byzantine, expect_voters or 0)


def found_volume(
    state: StateDirectory,
    name: str | None,
    listen: str | None,
    byzantine: bool = False,
    voters: int = 0,
    *,
    with_service: bool = True,
) -> None:
    from oceanfs.ctl.new_folder import set_up_like_the_others
    from oceanfs.statedir import enrolment

    name = enrolment.init(state, name, listen, byzantine=byzantine, expected_voters=voters)
    remark(f"Made a volume in {state.path}. This device is {name}.")
    set_up_like_the_others(state, with_service=with_service)
