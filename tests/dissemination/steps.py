"""A few Nodes joined by hand, for tests that say what arrives when."""

from oceanfs.dissemination.tree import TreeNode


class Map:
    """The hints that a tree node gets. Devices are named by short byte strings."""

    def __init__(self, places=(), guesses_s=()):
        self.known, self.guesses_s = dict(places), dict(guesses_s)

    def places(self):
        return self.known

    def guess_s(self, device):
        return self.guesses_s.get(device, 0.1)


class Family:
    """All are connected, and each knows only the places that it is shown."""

    def __init__(self, *voters):
        self.nodes, self.maps, self.now_s, self.muted = {}, {}, 0.0, set()
        for voter in voters:
            self.add(voter).is_voter = True
        self.settle()

    def __getitem__(self, name):
        return self.nodes[name]

    def add(self, name):
        self.maps[name] = Map()
        self.nodes[name] = node = TreeNode(name, self.maps[name])
        for other in self.nodes.keys() - {name}:
            node.connected(other)
            self[other].connected(name)
        return node

    def show(self, name, *others):
        self.maps[name].known = {other: self[other].place for other in others}

    def hang(self, parent, *line):
        """Each under the one before."""
        for name in line:
            if name not in self.nodes:
                self.add(name)
            self.show(name, parent)
            self.settle()
            self.show(parent := name)

    def kill(self, name):
        del self.nodes[name]
        for node in self.nodes.values():
            node.disconnected(name, self.now_s)

    def deliver(self, sender, outbox):
        for receiver, message in outbox:
            if receiver in self.nodes and sender not in self.muted:
                self[receiver].hear(sender, message, self.now_s)

    def settle(self, after_s=0):
        self.now_s += after_s
        while any((outboxes := {name: node.advance(self.now_s)[0] for name, node in self.nodes.items()}).values()):
            for sender, outbox in outboxes.items():
                self.deliver(sender, outbox)
