"""The handlers that mount and unmount the volume."""

from oceanfs.api.lifecycle import Mount, Unmount
from oceanfs.commands.handlers import Context, handles


@handles(Mount)
async def mount(context: Context, request: Mount) -> None:
    await context.mount.mount(request)


@handles(Unmount)
async def unmount(context: Context, request: Unmount) -> bool:
    return await context.mount.unmount(force=False)
