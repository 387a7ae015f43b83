"""Says where this device can be called from other networks."""

from oceanfs.api.reach import GetReach, Reach, RouterStatus
from oceanfs.commands.handlers import Context, handles
from oceanfs.peers.port_mapper import MappingState


@handles(GetReach)
async def get_reach(context: Context, request: GetReach) -> Reach:
    port, mapper = context.device.port, context.device.port_mapper
    await mapper.until_answered()
    public = tuple(str(each) for each in port.addresses() if each.is_public)
    return Reach(public, mapper.is_enabled, _router(mapper.ipv4), _router(mapper.ipv6))


def _router(state: MappingState | None) -> RouterStatus | None:
    if state is None:
        return None
    address = None if state.address is None else str(state.address)
    return RouterStatus(state.router, address, state.protocol, state.failure)
