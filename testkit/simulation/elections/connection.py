"""One end of a simulated connection. The production protocols decide what goes over it, and in which order."""

from collections.abc import Callable, Sequence

from oceanfs.keys.identity import DeviceId
from oceanfs.net.messages import Hello, Message
from oceanfs.peers.conversation import Conversation
from oceanfs.peers.peers import Peer
from oceanfs.peers.protocol import PeerProtocol
from oceanfs.peers.way import ConnectionWay
from testkit.simulation.tasks import Task


class Connection(Peer):
    """A peer that is its own channel and cancel scope."""

    cancel_called = is_being_fetched_from = False

    def __init__(self, remote: DeviceId, hello: Hello, send: Callable[[Sequence[Message]], None]) -> None:
        self.remote, self._send = remote, send
        super().__init__(self, hello, ConnectionWay(is_outgoing=False))
        self.scope = self
        self.handlers: dict[type, Callable[[Message], object]] = {}
        self.tasks: list[Task] = []

    def cancel(self) -> None:
        self.cancel_called = True

    async def send(self, *messages: Message) -> None:
        self._send(messages)

    def converse(self, protocols: Sequence[PeerProtocol]) -> None:
        """Makes the tasks that `Conversation.run` would start. The caller gives what arrives to the handlers."""
        conversation, self.cancel_called = Conversation(self, protocols), False
        self.handlers = conversation._handlers
        self.tasks = [Task(conversation._send_news), *(Task(task) for each in protocols for task in each.tasks())]
