"""What leases and supervisors need to know about a kind of server."""

import signal
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, Protocol

from .folders import ServerFolder

Notify = Callable[[str], None]


class Server(Protocol):
    name: ClassVar[str]
    title: ClassVar[str]
    stop_signal: ClassVar[signal.Signals]

    def find_program(self, folder: ServerFolder, notify: Notify) -> Path:
        """A program that can serve this folder, installed if need be."""

    def start(self, program: Path, folder: ServerFolder, lock_fd: int) -> subprocess.Popen[bytes]:
        """Create or heal the data, and start the server. No earlier one is running."""

    def is_ready(self, socket_dir: Path) -> bool: ...

    def url(self, socket_dir: Path) -> str: ...
