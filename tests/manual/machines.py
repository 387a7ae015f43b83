"""Machines for the manual's examples: each has its own home, name, mounts and network, joined by a bridge that is made
here and leads nowhere else. They share /media and /mnt, which stand for what is carried between them.
"""

import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from testkit.devices import run, wait_for

NAMES = ("laptop", "desktop", "server", "netbook")


class Machine:
    def __init__(self, stack, home):
        # The first process of a PID namespace takes the daemons with it when it ends, and must reap them until then.
        flags = ("--mount", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc")
        outer = stack.enter_context(subprocess.Popen(["unshare", *flags, "bash", "-c", "sleep 900; exit"]))
        stack.callback(outer.kill)
        children = Path(f"/proc/{outer.pid}/task/{outer.pid}/children")
        self.pid = wait_for(children.read_text, "a namespace").strip()
        wait_for(lambda: Path(f"/proc/{self.pid}/comm").read_text() == "bash\n", "its first process")
        self.home = home
        home.mkdir()

    def enter(self, *spaces):
        return "nsenter", f"--target={self.pid}", *spaces

    def shell(self, script, code=0):
        path = f"{Path(sys.executable).parent}:/usr/bin:/bin:/usr/sbin:/sbin"
        environment = {"HOME": str(self.home), "PATH": path, "LC_ALL": "C.UTF-8", "PYTHONPATH": ":".join(sys.path)}
        command = *self.enter("--mount", "--net", "--uts", "--pid"), "bash", "-ec", f"cd; {script}"
        return run(*command, env=environment, code=code)

    def log(self):
        logs = self.home.glob(".local/share/oceanfs/*/daemon.log")
        return "".join(log.read_text(errors="replace") for log in logs)


@contextmanager
def machines(top):
    (top / "hosts").write_text("127.0.0.1 localhost\n192.0.2.3 server.example.org\n")
    for shared in ("media/stick", "mnt/usb", "mnt/nas", "mnt/spare"):
        (top / shared).mkdir(parents=True)
    with ExitStack() as stack:
        switch, made = Machine(stack, top / "switch"), {name: Machine(stack, top / name) for name in NAMES}
        switch.shell("ip link add lan type bridge; ip link set lan up")
        for number, (name, machine) in enumerate(made.items(), 1):
            run(*switch.enter("--net"), "ip", "link", "add", name, "type", "veth", "peer", "eth0", "netns", machine.pid)
            switch.shell(f"ip link set {name} master lan up")
            machine.shell(
                f"hostname {name}; ip link set lo up; ip addr add 192.0.2.{number}/24 dev eth0; ip link set eth0 up; "
                f"mount --bind {top}/hosts /etc/hosts; mount --bind {top}/media /media; mount --bind {top}/mnt /mnt"
            )
        yield made
