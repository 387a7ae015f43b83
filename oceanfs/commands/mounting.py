"""The handlers that mount and unmount the volume."""

from oceanfs.api.files import Adopted, AwaitAdoption
from oceanfs.api.lifecycle import Mount, Unmount
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import OceanError


@handles(Mount)
async def mount(context: Context, request: Mount) -> None:
    await context.mount.mount(request)


@handles(AwaitAdoption)
async def await_adoption(context: Context, request: AwaitAdoption) -> Adopted:
    if (adoption := context.mount.adoption) is None:
        raise OceanError("Nothing is mounted; run `oceanfs-ctl mount DIR`.")
    return await adoption.outcome()


@handles(Unmount)
async def unmount(context: Context, request: Unmount) -> bool:
    return await context.mount.unmount(force=False)
