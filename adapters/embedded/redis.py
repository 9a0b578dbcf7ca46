"""The embedded Redis."""

import re
import signal
import socket
import subprocess
from pathlib import Path
from typing import ClassVar

from .folders import ServerFolder
from .processes import start_tied, version_output
from .programs import Requirement, find_or_install
from .server import Notify

OLDEST_VERSION = (6, 2)
SOCKET_NAME = "redis.sock"
SETTINGS = {
    "port": "0",
    # Relative to the data folder, whose full path may be too long for a socket.
    "unixsocket": SOCKET_NAME,
    "unixsocketperm": "700",
    "appendonly": "yes",
    # Only wakes and entries that are not accepted yet live here, and senders resend those.
    "appendfsync": "everysec",
    # Unlike a snapshot, a file of plain commands can be read by an older Redis.
    "aof-use-rdb-preamble": "no",
    # The capped streams alone pass the default, and each rewrite stalls PostgreSQL's disk.
    "auto-aof-rewrite-min-size": "512mb",
    "save": "",
    "maxmemory-policy": "noeviction",
}


class Redis:
    name: ClassVar[str] = "redis"
    title: ClassVar[str] = "Redis"
    stop_signal: ClassVar[signal.Signals] = signal.SIGTERM

    def find_program(self, folder: ServerFolder, notify: Notify) -> Path:
        requirement = Requirement(
            title=self.title,
            program_name="redis-server",
            conda_spec="redis-server >={}.{}".format(*OLDEST_VERSION),
            cache_name="redis",
            is_met_by=_is_recent,
        )
        return find_or_install(requirement, notify)

    def start(self, program: Path, folder: ServerFolder, lock_fd: int) -> subprocess.Popen[bytes]:
        folder.data.mkdir(exist_ok=True)
        options = [word for name, value in SETTINGS.items() for word in (f"--{name}", value)]
        return start_tied(
            [program, *options],
            account=None,
            cwd=folder.data,
            inherit=[lock_fd],
            stop_signal=self.stop_signal,
        )

    def is_ready(self, socket_dir: Path) -> bool:
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            try:
                probe.connect(str(socket_dir / SOCKET_NAME))
                probe.sendall(b"PING\r\n")
                # While it replays its file, Redis answers -LOADING.
                return probe.recv(64).startswith(b"+PONG")
            except OSError:
                return False

    def url(self, socket_dir: Path) -> str:
        return f"unix://{socket_dir / SOCKET_NAME}"


def _is_recent(program: Path) -> bool:
    found = re.search(r" v=(\d+)\.(\d+)", version_output(program, account=None))
    return found is not None and (int(found[1]), int(found[2])) >= OLDEST_VERSION
