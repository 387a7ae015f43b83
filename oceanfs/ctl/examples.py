"""The examples that end a command's help, unless it brings its own. Lines that start with # are comments."""

import click

_EXAMPLES = {
    "archive": "archive set --need 2 /mnt/usb/ocean server s3://bucket/ocean\narchive now",
    "archive set": "archive set --need 1 /mnt/usb/ocean\narchive set --need 2 /mnt/usb/ocean server s3://bucket/ocean",
    "archive now": "archive now\narchive now --verify --timeout 2h",
    "archive status": "archive status\narchive status --json",
    "archive offload": "archive offload --older-than 30d",
    "bundle": "bundle create /mnt/usb/ocean.bundle --for cabin\n# on cabin\nbundle apply /mnt/usb/ocean.bundle",
    "bundle create": "bundle create /mnt/usb/ocean.bundle --for cabin",
    "bundle apply": "bundle apply /mnt/usb/ocean.bundle",
    "completion": "completion bash > ~/.local/share/bash-completion/completions/oceanfs-ctl\n"
    "completion fish > ~/.config/fish/completions/oceanfs-ctl.fish\n"
    "# then, in ~/.zshrc after compinit: source ~/.oceanfs-ctl.zsh\ncompletion zsh > ~/.oceanfs-ctl.zsh",
    "config": "config\nconfig cache_size 10 GB\nconfig upload_limit 10 Mbit/s\nconfig upload_limit ''",
    "conflicts": "conflicts\nconflicts --json\nconflicts --merged",
    "diff": "diff @yesterday\ndiff 41 42\ndiff before-upgrade --path ~/Ocean/notes",
    "evict": "evict ~/Ocean/videos",
    "export": "export / ~/copy-of-ocean\nexport notes /tmp/notes --at '21 Dec 2026'",
    "fsck": "fsck\nfsck --repair",
    "gc": "gc",
    "help": "help mount\nhelp snapshot create",
    "hold": "hold desktop ~/Ocean/thesis --for 2d",
    "ignore": "ignore add build/ '*.o' '.*.swp'\nignore check ~/Ocean/src/main.o",
    "ignore add": "ignore add node_modules/ '*.o'\nignore add '*.log' '!audit.log'",
    "ignore check": "ignore check ~/Ocean/src/main.o build/",
    "ignore list": "ignore list",
    "ignore remove": "ignore remove '*.o'",
    "import": "import ~/Documents documents",
    "invite": "invite\ninvite --role storage --dial server.example:7411\ninvite --role reader --expires '2 days'",
    "join": "join TOKEN --name desktop\njoin TOKEN --wait\njoin TOKEN --lazy --cache-size 10G",
    "key": "key export /mnt/usb/ocean.key",
    "key export": "key export /mnt/usb/ocean.key",
    "lock": "lock deploy -- make deploy\nlock backup --timeout 5m -- ./backup.sh",
    "log": "log -n 10\nlog ~/Ocean/notes/plan.txt",
    "members": "members\nmembers --tree",
    "members set": "members set desktop --role admin\nmembers set laptop --no-voter",
    "offline": "offline",
    "online": "online",
    "pin": "pin ~/Ocean/thesis\npin",
    "proxy": "proxy desktop\nproxy desktop --for laptop",
    "recover": "# on a surviving device\nrecover --key /mnt/usb/ocean.key\n"
    "# on a new machine, from the archive\nrecover --key /mnt/usb/ocean.key /mnt/usb/ocean s3://bucket/ocean",
    "resolve": "resolve ~/Ocean/report.txt --keep copy",
    "resolver": "resolver add '*.list' -- sort -u {ours} {theirs}\nresolver list",
    "resolver add": "resolver add '*.list' -- sort -u {ours} {theirs}",
    "resolver list": "resolver list",
    "resolver remove": "resolver remove '*.list'",
    "restore": "restore ~/Ocean/notes --at @2h-ago\nrestore / --at before-upgrade",
    "resume-voting": "resume-voting",
    "retention": "retention\nretention all:7d daily:1y\nretention --drop-history",
    "retire": "retire\nretire --timeout 10m",
    "revoke": "revoke laptop\nrevoke laptop --and-keys",
    "snapshot": "snapshot create before-upgrade\nsnapshot list",
    "snapshot create": "snapshot create before-upgrade\nsnapshot create year-end --at @2026-12-31",
    "snapshot delete": "snapshot delete before-upgrade",
    "snapshot list": "snapshot list",
    "start": "start",
    "status": "status\nstatus --json",
    "stop": "stop",
    "sync": "sync\nsync ~/Ocean/thesis --timeout 5m",
    "unhold": "unhold desktop ~/Ocean/thesis",
    "unmount": "unmount\nunmount ~/Ocean",
    "unpin": "unpin ~/Ocean/thesis",
    "unproxy": "unproxy",
    "update": "update last\nupdate status 4164b5d1 --wait",
    "update last": "update last",
    "update list": "update list",
    "update status": "update status 4164b5d1 --wait",
    "watch": "watch\nwatch ~/Ocean/inbox --after 42 --json",
    "weight": "weight give server 25\nweight target auto",
    "weight give": "weight give server 25",
    "weight target": "weight target 2\nweight target auto",
}


def add_examples(command: click.Command, name: str) -> None:
    if name in _EXAMPLES and "Example" not in f"{command.help}{command.epilog}":
        lines = (f"  {'' if line[0] == '#' else 'oceanfs-ctl '}{line}" for line in _EXAMPLES[name].splitlines())
        command.epilog = "\n".join([command.epilog or "", "", "\b", "Examples:", *lines]).lstrip("\n")
    for below in command.commands.values() if isinstance(command, click.Group) else ():
        add_examples(below, f"{name} {below.name}")
