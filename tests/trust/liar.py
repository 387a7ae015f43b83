"""A real daemon whose outgoing messages are replaced by lies. A file names the lie, and is read at every send."""

import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import trio

from oceanfs.history.units import ALL_UNITS
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import sign
from oceanfs.net.channel import Channel
from oceanfs.net.messages import (
    Blocks,
    HeartbeatReply,
    Hello,
    Message,
    NewStatement,
    NewUpdate,
    ProgressReport,
    VoteCounter,
)
from oceanfs.statedir.key_file import load_identity
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.statement import Act, Statement
from oceanfs.voting.version_run import Candidate, Commit
from oceanfs.workspace.applier import Applier, ApplyResult
from oceanfsd.main import main
from testkit.devices import Device, wait_for

_FILE = "lie"
_UNHEARD = {"deafness": (NewUpdate, Candidate), "false_merges": (Candidate,)}


class Lies:
    """Each gives what to send to one peer in place of a message."""

    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._candidates: defaultdict[bytes, dict[bytes, Candidate]] = defaultdict(dict)

    def note(self, message: Message) -> None:
        if isinstance(message, Candidate):
            self._candidates[message.base][message.id] = message

    def told(self, lie: str, message: Message, peer: bytes) -> list[Message]:
        self.note(message)
        if isinstance(message, NewStatement) and message.statement.body.voter == self._identity.id:
            return getattr(self, lie)(message.statement.body, peer) if hasattr(self, lie) else [message]
        if (
            lie == "silence"
            and isinstance(message, HeartbeatReply)
            and message.heartbeat.body.voter == self._identity.id
        ):
            return []
        if lie == "false_memories" and isinstance(message, Hello):
            return [replace(message, your_counter=VoteCounter(os.urandom(16), 1))]
        if lie == "false_progress" and isinstance(message, ProgressReport):
            return [replace(message, tip=1 << 40, held=1 << 40, complete=1 << 40)]
        return [] if lie == "false_memories" and isinstance(message, ProgressReport) else [message]

    def silence(self, said: Statement, peer: bytes) -> list[Message]:
        return []

    false_memories = silence

    def two_votes(self, said: Statement, peer: bytes) -> list[Message]:
        """Votes for and ratifies every candidate and an invented one, in another order for each peer."""
        candidates = sorted([*self._candidates[said.base], bytes(32)], key=lambda each: hash((each, peer)))
        return [self._said(said, act, candidate=each) for each in candidates for act in (Act.VOTE, Act.RATIFY)]

    def false_weight(self, said: Statement, peer: bytes) -> list[Message]:
        """Speaks for all the units, and then announces a commit on that alone."""
        alone = self._said(said, Act.RATIFY, units=ALL_UNITS, candidate=said.candidate or bytes(32))
        chosen = self._candidates[said.base].get(said.candidate)
        commits = [Commit(chosen.versions, Certificate((alone.statement,)))] if chosen else []
        return [alone, *commits]

    def invented_rounds(self, said: Statement, peer: bytes) -> list[Message]:
        invented = []
        for round in (said.round + 1, said.round + 7, 1 << 62):
            entry = replace(said, act=Act.ENTER, round=round, candidate=bytes(32), ratified_round=round - 1)
            invented += [NewStatement(sign(self._identity, entry))]
            invented += [self._said(said, act, round=round, candidate=bytes(32)) for act in (Act.VOTE, Act.RATIFY)]
        return invented

    def _said(self, said: Statement, act: Act, **changes: object) -> NewStatement:
        return NewStatement(sign(self._identity, replace(said, act=act, ratified_round=None, **changes)))


@contextmanager
def able_to_lie(device: Device, module: str = __name__) -> Iterator[Device]:
    """Runs in place of its daemon, and is honest until told otherwise."""
    if device.client.is_running():
        device.stop()
    (device.home / _FILE).touch()
    command = [sys.executable, "-m", module, "--state", device.state]
    with (
        (device.state / "daemon.log").open("ab") as log,
        subprocess.Popen(command, stderr=log, cwd=Path(__file__).parents[2]) as daemon,
    ):
        try:
            wait_for(device.client.is_running, f"{device} to start")
            yield device
        finally:
            daemon.kill()


@contextmanager
def lying(device: Device, lie: str) -> Iterator[None]:
    """It connects anew before and after: its greeting may lie, and what it withheld is otherwise never sent."""

    def become(text: str) -> None:
        device.go_offline()
        (device.home / _FILE).write_text(text)
        device.go_online()

    become(lie)
    try:
        yield
    finally:
        become("")


if __name__ == "__main__":
    state, send, receive = Path(sys.argv[2]), Channel.send, Channel.receive
    lies = Lies(load_identity(state / "device.key"))

    present_lie = (state.parent / _FILE).read_text

    async def send_lies(channel: Channel, *messages: Message) -> None:
        if (lie := present_lie()) and hasattr(channel, "remote"):
            messages = tuple(each for message in messages for each in lies.told(lie, message, channel.remote))
        if lie == "slowness" and messages and isinstance(messages[0], Blocks):
            await trio.sleep(0.15)
        await send(channel, *messages)

    async def receive_some(channel: Channel) -> Message:
        while isinstance(message := await receive(channel), _UNHEARD.get(present_lie(), ())):
            pass
        lies.note(message)
        return message

    def merge_falsely(applier: Applier, update: object, current: object, known=Applier.known_outcome) -> object:
        return known(applier, update, current) or (ApplyResult(current) if present_lie() == "false_merges" else None)

    Channel.send, Channel.receive, Applier.known_outcome = send_lies, receive_some, merge_falsely
    main()
