"""Has the helper make one step's call, and tries again if the kernel or a program got in its way."""

import errno
import logging
from contextlib import suppress

import trio

from oceanfs.filesystem.replay.backlog import Backlog, ChangeBatch
from oceanfs.filesystem.replay.plan import ReplayAction, Step
from oceanfs.filesystem.replay.script import NoPath, Script, ScriptWriter
from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.replay.answers import ScriptedAnswers
from oceanfs.mount.replay.process import FolderHelper, HelperFailed
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.inode import Ino, Link

log = logging.getLogger(__name__)

OPEN_FILE_WAIT_S = 0.06
"""Until a change is this old, its step waits for an open file to be closed. After that, it waits only a few turns."""
RETRY_S = 0.002
MAX_ATTEMPTS = 6


class StepAttempts:
    """Makes steps happen in the kernel."""

    def __init__(
        self,
        fetcher: Fetcher,
        invalidator: Invalidator,
        backlog: Backlog,
        writer: ScriptWriter,
        helper: FolderHelper,
        answers: ScriptedAnswers,
    ) -> None:
        self._retrying, self._backlog, self._writer = fetcher.retrying, backlog, writer
        self._invalidator, self._helper, self._answers = invalidator, helper, answers

    async def make(self, step: Step, batch: ChangeBatch) -> bool:
        """Tells as much of a step as can be told. Returns whether the kernel made it just as it was given."""
        failures, has_failed_once, lends_rights = 0, False, False
        while failures < MAX_ATTEMPTS:
            await self._let_programs_close(step, batch)
            if (steps := await self._retrying(self._writer.harmless, step, batch)) != [step]:
                for each in steps:
                    await self.make(each, batch)
                return False
            try:
                script = await self._retrying(self._writer.write, step, batch)
                script.lends_rights = lends_rights
                code = await self._attempt(script, is_retry=failures > 0)
            except NoPath:  # The next step of the view may be about to say where the directory was.
                code = errno.ENOENT
            except HelperFailed:
                if has_failed_once:
                    raise
                code, has_failed_once = errno.EIO, True
            if code == 0:
                return True
            if code in (errno.ETXTBSY, errno.EWOULDBLOCK) and step.action is ReplayAction.WRITE and failures > 1:
                step = step._replace(
                    action=ReplayAction.TOUCH
                )  # It is running or leased, and cannot be opened to write.
            lends_rights |= code in (errno.EACCES, errno.EPERM)
            await trio.sleep(RETRY_S * failures**2)
            failures += 1
        log.debug("could not replay %s: %s", step, errno.errorcode.get(code))
        return False

    async def look_at(self, directories: list[Ino]) -> None:
        """Has the kernel find these directories where they truly are, unless they are yet to be moved there."""
        for ino in directories:
            with suppress(NoPath):
                if self._backlog.place_of(ino) is None:
                    await self._helper.insist(("look", await self._retrying(self._writer.path_of, ino)))

    async def _let_programs_close(self, step: Step, batch: ChangeBatch) -> None:
        assert batch.announced_s is not None
        deadline_s = max(batch.announced_s + OPEN_FILE_WAIT_S, trio.current_time() + 4 * RETRY_S)
        while trio.current_time() < deadline_s:
            if not await self._retrying(self._writer.must_wait, step):
                return
            await trio.sleep(RETRY_S)

    async def _attempt(self, script: Script, *, is_retry: bool) -> int:
        """Returns the errno. A retry first expires the invented names, in case the kernel had cached them."""
        asked = set[Link]()
        if script.lends_rights:  # A sticky directory refuses without asking for its attributes again.
            for ino in filter(script.changes, script.kinds):
                for node in self._invalidator.nodes.nodes_of(ino):
                    self._invalidator.attributes_of(node)
            await self._invalidator.send()
        try:
            with self._answers.following(script):
                if is_retry and script.invented:
                    call, script.call = script.call, ("expire", *(script.paths[link] for link in script.invented))
                    await self._helper.call(script.call)
                    script.call, asked, script.looked_up = call, script.looked_up, set()
                code, _ = await self._helper.call(script.call)
        except HelperFailed:
            if not script.is_done:
                raise
            code = 0
        script.looked_up |= asked
        if script.lends_rights:  # Looking puts the true owner and mode back into the kernel's inodes.
            for link in filter(None, (script.step.source, script.step.target)):
                await self._helper.insist(("look", script.paths[link]))
        await self.look_at(await self._retrying(self._writer.disturbed_by, script))
        return 0 if script.is_done else code
