"""`init` and `join`: the two ways for a state directory to come by a volume. Either does all of it or nothing."""

import os
import re
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import trio

from oceanfs.api.progress import TaskProgress
from oceanfs.blocks.store import Store
from oceanfs.consensus.joining import JoinAttempt, Newcomer, NotAdmitted, Way, check_history
from oceanfs.errors import OceanError
from oceanfs.history.roster import MAX_NAME_LENGTH, aguid_for, check_device_name
from oceanfs.keys.identity import Identity
from oceanfs.ledger.founding import found_volume
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerPosition
from oceanfs.ledger.token import Token, parse_token
from oceanfs.net.address import Address
from oceanfs.net.messages import Genesis
from oceanfs.net.sockets import listen
from oceanfs.peers.port import NetworkSettings
from oceanfs.statedir.directory import StateDirectory, make_durably, remove_durably, write_private
from oceanfs.statedir.key_file import load_identity, save_identity
from oceanfs.statedir.reserved_port import require_own_port, reserve_port
from oceanfs.statedir.settings import SettingsFile
from oceanfs.statedir.volume_mark import mark_volume
from oceanfs.syscalls import sync_directory
from oceanfs.transfer.bundle_file import BundleLabel, BundleReader, BundleWriter
from oceanfs.voting.version_run import check_genesis


def init(
    state: StateDirectory, name: str | None, listening: str | None, *, byzantine: bool = False, expected_voters: int = 0
) -> str:
    """Founds a volume, and returns the device's name."""
    name = device_name(name)
    settings = settings_for(state, listening)
    if state.key_file.exists():
        raise OceanError(
            f"{state.path} has a device's key but no store; put the store back, finish its `join`, or delete "
            "device.key to make a new volume."
        )
    require_port(settings)
    with enrolling(state, settings) as enrolment:
        store, identity, recovery = enrolment.store, enrolment.identity, Identity.generate()
        now_ns = max(time.time_ns(), 0)
        found_volume(store, identity, name, now_ns, recovery, byzantine=byzantine, expected_voters=expected_voters)
        save_identity(state.recovery_file, recovery)
        mark_volume(state, aguid_for(name, identity.id))
    return name


def join(
    state: StateDirectory,
    text: str,
    name: str | None,
    listening: str | None,
    *,
    lazy: bool = False,
    cache_size: str | None = None,
) -> None:
    token, chosen_name = parse_token(text), device_name(name)
    _require_room_to_join(state)
    if token.dial is not None and listening is None:
        listening = str(token.dial if token.dial.is_loopback else Address("", token.dial.port))
    settings = settings_for(state, listening)
    if cache_size is not None:
        settings.change("cache_size", (cache_size,))
    network = NetworkSettings(settings.read().listen_address)
    with ExitStack() as stack:
        listener = None if network.listen is None else stack.enter_context(listen(network.listen))
        if listener is not None and token.dial is None:
            listener.close()  # The token's loopback address may have this port, and the call would go unanswered.
        enrolment = stack.enter_context(enrolling(state, settings))
        mark_volume(state, token.invitation.body.volume)
        joining = JoinAttempt(Newcomer(enrolment.identity, token, chosen_name, name is not None, lazy), enrolment.store)
        try:
            trio.run(_join, joining, token, network, listener, restrict_keyboard_interrupt_to_checkpoints=True)
        finally:
            enrolment.keep_key |= joining.has_asked


def progress_of_join(state: StateDirectory) -> TaskProgress:
    """Reports on a join that runs in another thread. There is no total, since the history's length is unknown."""
    if state.has_volume:
        return TaskProgress("Starting the daemon")
    with suppress(OSError):
        if size_bytes := sum(pack.stat().st_size for pack in (state.draft_store / "packs").iterdir()):
            return TaskProgress("Taking the history", "bytes", size_bytes)
    return TaskProgress("Waiting to be admitted")


def ask_by_bundle(state: StateDirectory, text: str, name: str | None, listening: str | None, file: Path) -> None:
    """Writes a request to join, for a device with no network. Asking again is harmless, since the key is kept."""
    _require_room_to_join(state)
    token, chosen_name, settings = parse_token(text), device_name(name), settings_for(state, listening)
    make_durably(state.path, 0o700)
    with state.locked():
        identity = load_identity(state.key_file) if state.key_file.exists() else Identity.generate()
        label = BundleLabel(token.invitation.body.volume, identity.id, PeerPosition(), 0)
        with closing(BundleWriter(file, label)) as writer:
            save_identity(state.key_file, identity)
            mark_volume(state, label.volume)
            write_private(state.token_file, str(token).encode())
            settings.save()
            writer.add([Newcomer(identity, token, chosen_name, name is not None).request(by_bundle=True)])
            writer.finish(identity)


def join_by_bundle(state: StateDirectory, file: Path) -> None:
    """Takes the history from the bundle that answers `ask_by_bundle`. The daemon then applies the rest."""
    token = parse_token(state.token_file.read_text())
    volume = token.invitation.body.volume
    with closing(BundleReader(file, volume)) as reader, enrolling(state, settings_for(state, None)) as enrolment:
        ledger = None
        for message in reader.history():
            if isinstance(message, Genesis):
                check_genesis(message.version, volume)
                ledger = Ledger(enrolment.store, message.version)
            elif ledger is not None:
                ledger.take(message, is_vouched=ledger.roster.may_write(reader.label.sender))
        if ledger is None or enrolment.identity.id not in ledger.roster:
            raise NotAdmitted(
                "That bundle does not admit this device; apply its request on a member, and then make a bundle there "
                "for it."
            )
        check_history(ledger, token, enrolment.identity, reader.label.sender)
    remove_durably(state.token_file)


async def _join(joining: JoinAttempt, token: Token, network: NetworkSettings, listener: socket.socket | None) -> None:
    ways: list[Way] = [address for address in token.addresses if network.allows(address)]
    if (contact := token.contact) is not None and network.allows(Address(contact.relay.host, contact.relay.port)):
        ways.append(contact)
    try:
        if token.dial is not None and listener is not None:
            await joining.by_being_called(listener, token.invitation.body.expires_s - time.time())
        elif ways:
            await joining.by_calling(ways)
        else:
            raise NotAdmitted(
                f"A device that listens on loopback sends nothing elsewhere, so it cannot reach {token.addresses[0]}; "
                "leave out --listen."
            )
    except NotAdmitted:
        if not joining.was_refused and token.invitation.body.expires_s <= time.time():
            # The inviter closes its port when the last invitation expires.
            raise NotAdmitted("This token has expired; run `oceanfs-ctl invite` for a new one.") from None
        raise


class Enrolment:
    """The draft store and the identity of a device that is becoming a member."""

    def __init__(self, state: StateDirectory, store: Store, resumed: bytes | None) -> None:
        self.store, self.resumed = store, resumed
        self.bookmark: bytes | None = None
        """If this is set on failure, the unfinished store stays, and the next attempt gets it back as `resumed`."""
        self.keep_key = state.key_file.exists()
        """Whether the key outlives a failure. A join that was cut short leaves one, which may have been admitted."""
        self.identity = load_identity(state.key_file) if self.keep_key else Identity.generate()


@contextmanager
def enrolling(
    state: StateDirectory, settings: SettingsFile, source: str = "", identity: Identity | None = None
) -> Iterator[Enrolment]:
    """Yields a draft store, which becomes the store on success. Only an attempt from the same `source` resumes one."""
    draft, enrolment = state.draft_store, None
    with _made_unless_failed(state.path), state.locked():
        _require_no_volume(state)
        if not source:
            state.require_no_recovery()
        bookmark = state.bookmark(source)
        if (resumed := bookmark.read_bytes() if bookmark.exists() else None) is None:
            shutil.rmtree(draft, ignore_errors=True)
        else:
            bookmark.unlink()
            sync_directory(draft)
        try:
            with closing(Store(draft)) as store:
                enrolment = Enrolment(state, store, resumed)
                enrolment.identity = identity or enrolment.identity
                save_identity(state.key_file, enrolment.identity)
                yield enrolment
            settings.save()
            reserve_port(state, settings.read().listen_address)
            sync_directory(draft)
            draft.rename(state.store)
            sync_directory(state.path)
        except BaseException:
            if enrolment is None or enrolment.bookmark is None:
                shutil.rmtree(draft, ignore_errors=True)
            else:
                write_private(bookmark, enrolment.bookmark)
            if enrolment is not None and not enrolment.keep_key and not state.has_volume:
                for file in (state.key_file, state.recovery_file, state.volume_file, state.port_file):
                    file.unlink(missing_ok=True)
            raise


@contextmanager
def _made_unless_failed(directory: Path) -> Iterator[None]:
    made = make_durably(directory, 0o700)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for path in made:
                path.rmdir()
        raise


def _require_no_volume(state: StateDirectory) -> None:
    if state.has_volume:
        raise OceanError(f"{state.path} already holds a volume; use it, or make another with --folder NAME or --state.")


def _require_room_to_join(state: StateDirectory) -> None:
    if state.has_volume:
        raise OceanError(
            f"{state.path} already holds a volume. If this device has joined, it need not again. If `mount` made a "
            "volume of its own, copy out any files, run `oceanfs-ctl stop`, move that directory away, and join again. "
            "To have both volumes, join with `oceanfs-ctl --folder NAME join TOKEN`."
        )


def settings_for(state: StateDirectory, listening: str | None) -> SettingsFile:
    _require_no_volume(state)
    if re.search("[\udc80-\udcff]", str(state.path)):  # LMDB cannot open it
        raise OceanError(f"The path {state.path} is not UTF-8; choose another directory with --state.")
    settings = SettingsFile(state.settings_file)
    if listening is not None:
        settings.change("listen", (str(Address.parse(listening)),))
        require_own_port(state, Address.parse(listening))
    return settings


def require_port(settings: SettingsFile) -> None:
    if (address := settings.read().listen_address) is not None:
        listen(address).close()


def device_name(chosen: str | None) -> str:
    if chosen is None:
        host = re.sub(r"[^A-Za-z0-9_-]", "-", os.uname().nodename.split(".")[0]).lstrip("-_")
        return host[:MAX_NAME_LENGTH] or "device"
    check_device_name(chosen)
    return chosen
