"""The protocols that tell every member who is connected to whom, and where each member can be called."""

from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.net.address import Address
from oceanfs.net.messages import KnownAddresses, Message, NewLinks
from oceanfs.peers.addresses import AddressBook, address_fact
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol


class LinkProtocol(PeerProtocol):
    """Floods each member's signed list of its neighbours. A list follows the commit that admits its member."""

    def __init__(
        self, peer: Peer, ledger: Ledger, peers: Peers, peer_progress: PeerProgress, addresses: AddressBook
    ) -> None:
        self._addresses = addresses
        self._peer, self._ledger, self._peers, self._peer_progress = peer, ledger, peers, peer_progress
        self.news_signals = ledger.changed | peers.changed
        self._known_serials: dict[DeviceId, int] = {}
        self._sent_at: object = None

    def handlers(self) -> Handlers:
        return {NewLinks: self._take}

    def news(self) -> list[Message]:
        peer, peers, news = self._peer, self._peers, list[Message]()
        peers.declare()
        situation = peers.revision, len(self._ledger.roster.members)
        if self._sent_at != situation and peer.is_listed and peer.tip >= self._ledger.tip.number:
            self._sent_at = situation
            for device, links in peers.link_map.links.items():
                if self._known_serials.get(device, -1) < links.body.serial:
                    self._known_serials[device] = links.body.serial
                    news += [] if peer.had(links.id) else [NewLinks(links)]
        return news

    def _take(self, message: NewLinks) -> None:
        links, device = message.links, message.links.body.device
        if device in self._ledger.roster:
            self._known_serials[device] = max(links.body.serial, self._known_serials.get(device, 0))
            self._peers.hear(links)
            if self._peers.link_map.links.get(device) is links:
                self._peer_progress.note_passed(device, links.body.passed)
                self._addresses.note_public(device, links.body.addresses)


class AddressProtocol(PeerProtocol):
    """Tells a peer one address of each member, once for each connection."""

    def __init__(self, peer: Peer, ledger: Ledger, peers: Peers, addresses: AddressBook) -> None:
        self._peer, self._ledger, self._addresses = peer, ledger, addresses
        self.news_signals = ledger.changed | peers.changed | addresses.changed
        self._known: dict[DeviceId, tuple[Address, ...]] = {}
        self._sent_revision = -1

    def handlers(self) -> Handlers:
        return {KnownAddresses: lambda message: self._addresses.note_heard(message.addresses, self._ledger.roster)}

    def news(self) -> list[Message]:
        peer, book = self._peer, self._addresses
        if self._sent_revision == book.revision or not peer.is_listed or peer.tip < self._ledger.tip.number:
            return []
        self._sent_revision, had = book.revision, self._known
        self._known = book.shared_with(peer.channel.stream.remote_host)
        introduced = {
            device: each[:1]
            for device, each in self._known.items()
            if each and not had.get(device) and not peer.had(address_fact(device, each))
        }
        return [KnownAddresses(introduced)] if introduced else []
