"""Where a server keeps its data, locks and log."""

import hashlib
import os
import re
import shutil
import stat
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from .errors import EmbeddedError
from .locks import FileLock

TEMPORARY_PREFIX = "creditnotes-temporary-"
# A younger folder may be unlocked only because its maker has not locked it yet.
ABANDONED_AFTER_SECONDS = 60
# Leaves room for the socket's name within macOS's 104 bytes, and needs no quoting in a URL.
PLAIN_SHORT_PATH = re.compile(r"[A-Za-z0-9_./-]{1,85}")


@dataclass(frozen=True)
class ServerFolder:
    path: Path
    temporary: bool

    @property
    def data(self) -> Path:
        """The server's own files, with its socket."""
        return self.path / "data"

    @property
    def log(self) -> Path:
        return self.path / "server.log"

    def users_lock(self) -> FileLock:
        """Shared by all programs using the server; the supervisor gets it when none is left."""
        return FileLock(self.path / "users.lock")

    def supervisor_lock(self) -> FileLock:
        """Held for the supervisor's whole life."""
        return FileLock(self.path / "supervisor.lock")

    def server_lock(self) -> FileLock:
        """Inherited by every process of the server, so it is free only when all have ended."""
        return FileLock(self.path / "server.lock")

    def probe_lock(self) -> FileLock:
        """Held while testing the users lock, or one tester would take another for a user."""
        return FileLock(self.path / "probe.lock")

    def socket_dir(self) -> Path:
        """A name for `data` that fits in a socket address: itself, or else a stable link."""
        if PLAIN_SHORT_PATH.fullmatch(str(self.data)):
            return self.data
        _make_private(self._link.parent)
        with suppress(FileExistsError):
            self._link.symlink_to(self.data)
        return self._link

    def remove(self) -> None:
        with suppress(OSError):
            self._link.unlink()
        shutil.rmtree(self.path, ignore_errors=True)

    @property
    def _link(self) -> Path:
        # Not TMPDIR, which may be long and may differ between two commands.
        digest = hashlib.sha256(os.fsencode(self.path)).hexdigest()[:24]
        return Path(f"/tmp/creditnotes-{os.geteuid()}") / digest


def lasting_folder(data_dir: Path | None, server_name: str) -> ServerFolder:
    chosen = data_dir or platformdirs.user_data_path("creditnotes")
    embedded = Path(os.path.realpath(os.path.expanduser(chosen))) / "embedded"
    _make_private(embedded)
    _make_private(embedded / server_name)
    return ServerFolder(embedded / server_name, temporary=False)


def temporary_folder(server_name: str) -> ServerFolder:
    parent = Path(tempfile.gettempdir()).resolve()
    for path in parent.glob(f"{TEMPORARY_PREFIX}*"):
        # Another program may be removing it too.
        with suppress(OSError):
            _remove_if_abandoned(ServerFolder(path, temporary=True))
    made = tempfile.mkdtemp(prefix=f"{TEMPORARY_PREFIX}{server_name}-", dir=parent)
    return ServerFolder(Path(made), temporary=True)


def sync(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def _remove_if_abandoned(folder: ServerFolder) -> None:
    """Clear up after a supervisor that was killed together with its program."""
    status = folder.path.lstat()
    if not _is_own_folder(status) or time.time() - status.st_mtime < ABANDONED_AFTER_SECONDS:
        return
    with (
        folder.supervisor_lock() as supervisor,
        folder.server_lock() as server,
        folder.users_lock() as users,
    ):
        if supervisor.try_acquire() and server.try_acquire() and users.try_acquire():
            folder.remove()


def _make_private(path: Path) -> None:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.lstat()
    if not _is_own_folder(status):
        raise EmbeddedError(
            f"{path} must be a folder, not a link, and belong to user {os.geteuid()}; its owner "
            f"is user {status.st_uid}. Run as that user, or choose another data directory."
        )
    if stat.S_IMODE(status.st_mode) != 0o700:
        path.chmod(0o700)


def _is_own_folder(status: os.stat_result) -> bool:
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
