"""Machines for the manual's examples: each has its own home, name, mounts and network. The server is on an internet
that is made here and leads nowhere else, and the others are behind a home router. They share /media and /mnt, which
stand for what is carried between them.
"""

import sys
from pathlib import Path

from testkit.devices import run, wait_for

NAMES = ("laptop", "desktop", "server", "netbook", "colleague")


class Machine:
    def __init__(self, home, host):
        # The first process of a PID namespace takes the daemons with it when it ends, and must reap them until then.
        flags = ("--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc")
        outer = host.spawn("unshare", *flags, "bash", "-c", "sleep 900; exit")
        children = Path(f"/proc/{outer.pid}/task/{outer.pid}/children")
        self.pid = wait_for(children.read_text, "a namespace").strip()
        wait_for(lambda: Path(f"/proc/{self.pid}/comm").read_text() == "bash\n", "its first process")
        self.home, self.host = home, host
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


def machines(top, internet, home):
    """They end when the internet is closed."""
    hosts = {name: internet.server() if name == "server" else home.host() for name in NAMES}
    (top / "hosts").write_text(f"127.0.0.1 localhost\n{hosts['server'].ipv4} server.example.org\n")
    for shared in ("media/stick", "mnt/usb", "mnt/nas", "mnt/spare"):
        (top / shared).mkdir(parents=True)
    made = {name: Machine(top / name, host) for name, host in hosts.items()}
    for name, machine in made.items():
        machine.shell(
            f"hostname {name}; "
            f"mount --bind {top}/hosts /etc/hosts; mount --bind {top}/media /media; mount --bind {top}/mnt /mnt"
        )
    return made
