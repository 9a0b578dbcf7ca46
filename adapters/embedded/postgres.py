"""The embedded PostgreSQL."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from .errors import EmbeddedError
from .folders import ServerFolder, sync
from .processes import Account, start_tied, unprivileged_account, version_output
from .programs import Requirement, find_or_install
from .server import Notify

OLDEST_MAJOR = 14
DEBIAN_VERSIONS = Path("/usr/lib/postgresql")
ROLE = "creditnotes"
PORT = 5432  # Only part of the socket's name.
SOCKET_NAME = f".s.PGSQL.{PORT}"
SETTINGS = {
    "listen_addresses": "",
    "port": str(PORT),
    # Relative to the data folder, whose full path may be too long for a socket.
    "unix_socket_directories": ".",
    "unix_socket_permissions": "0700",
    "max_connections": "200",
    # As in deploy/compose.yaml. Memory is taken only as the books grow into it.
    "shared_buffers": "512MB",
    "fsync": "on",
    "synchronous_commit": "on",
    "full_page_writes": "on",
}
# Zero-based lines of postmaster.pid.
SOCKET_DIR_LINE = 4
STATUS_LINE = 7


class Postgres:
    name: ClassVar[str] = "postgres"
    title: ClassVar[str] = "PostgreSQL"
    stop_signal: ClassVar[signal.Signals] = signal.SIGINT  # Does not wait for clients.

    def find_program(self, folder: ServerFolder, notify: Notify) -> Path:
        account = unprivileged_account()
        if account is not None and sys.platform != "linux":
            raise EmbeddedError("PostgreSQL does not run as root. Run as a normal user.")
        major = _major_of_data(folder.data)
        debian_dirs = sorted(DEBIAN_VERSIONS.glob("*/bin"), reverse=True)
        program = find_or_install(_requirement(major, account), notify, debian_dirs)
        if major is None and not folder.temporary:
            notify(f"Creating a database in {folder.path}")
        return program.resolve()

    def start(self, program: Path, folder: ServerFolder, lock_fd: int) -> subprocess.Popen[bytes]:
        if not folder.data.exists():
            self._create_data(program.with_name("initdb"), folder, lock_fd)
        _remove_stale_files(folder.data)
        options = [f"--{name}={value}" for name, value in SETTINGS.items()]
        return self._start_on(folder.data, [program, *options], lock_fd)

    def is_ready(self, socket_dir: Path) -> bool:
        if _pid_file_line(socket_dir, STATUS_LINE) != "ready":
            return False
        # A killed server leaves its pid file saying "ready".
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            return probe.connect_ex(str(socket_dir / SOCKET_NAME)) == 0

    def url(self, socket_dir: Path) -> str:
        # Port and SSL mode are spelled out so that PGPORT and PGSSLMODE cannot interfere.
        return f"postgresql://{ROLE}@/postgres?host={socket_dir}&port={PORT}&sslmode=disable"

    def _create_data(self, initdb: Path, folder: ServerFolder, lock_fd: int) -> None:
        # Renamed when whole, so that an interrupted run is never taken for a database.
        unfinished = folder.path / "data.new"
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir()
        options = [f"--username={ROLE}", "--encoding=UTF8", "--locale=C", "--no-instructions"]
        # The folder's permissions are what keeps other users out.
        options += ["--auth-local=trust", "--auth-host=reject"]
        if folder.temporary:
            options.append("--no-sync")
        if self._start_on(unfinished, [initdb, *options], lock_fd).wait() != 0:
            raise EmbeddedError("initdb could not create the database.")
        unfinished.rename(folder.data)
        if not folder.temporary:
            sync(folder.path)

    def _start_on(
        self, data: Path, command: Sequence[str | Path], lock_fd: int
    ) -> subprocess.Popen[bytes]:
        account = unprivileged_account()
        _hand_over(data, account)
        data_fd = os.open(data, os.O_RDONLY | os.O_DIRECTORY)
        # Through an inherited descriptor the account reaches this folder, and none above it.
        location = data.absolute() if account is None else f"/proc/self/fd/{data_fd}"
        try:
            return start_tied(
                [*command, "-D", location],
                account=account,
                cwd=Path("/"),
                inherit=[lock_fd, data_fd],
                stop_signal=self.stop_signal,
            )
        finally:
            os.close(data_fd)


def _requirement(major: int | None, account: Account | None) -> Requirement:
    def is_met_by(program: Path) -> bool:
        found = re.search(r"\(PostgreSQL\) (\d+)", version_output(program, account))
        if found is None or not program.resolve().with_name("initdb").exists():
            return False
        return int(found[1]) == major if major else int(found[1]) >= OLDEST_MAJOR

    return Requirement(
        title=f"PostgreSQL {major}" if major else "PostgreSQL",
        program_name="postgres",
        conda_spec=f"postgresql {major}.*" if major else f"postgresql >={OLDEST_MAJOR}",
        cache_name=f"postgresql-{major}" if major else "postgresql",
        is_met_by=is_met_by,
        account=account,
    )


def _major_of_data(data: Path) -> int | None:
    if not data.exists():
        return None
    try:
        return int((data / "PG_VERSION").read_text())
    except (FileNotFoundError, ValueError) as error:
        raise EmbeddedError(
            f"The database in {data} is damaged: PG_VERSION is missing or unreadable. "
            "Restore the folder from a backup, or move it away to start with an empty database."
        ) from error


def _pid_file_line(data: Path, index: int) -> str:
    try:
        return (data / "postmaster.pid").read_text(errors="replace").splitlines()[index].strip()
    except (FileNotFoundError, IndexError):
        return ""


def _remove_stale_files(data: Path) -> None:
    """PostgreSQL would refuse to start if another process now has the pid that they name."""
    # Any other value means a server started by hand, which PostgreSQL must judge for itself.
    if _pid_file_line(data, SOCKET_DIR_LINE) in ("", SETTINGS["unix_socket_directories"]):
        for name in ("postmaster.pid", SOCKET_NAME, f"{SOCKET_NAME}.lock"):
            (data / name).unlink(missing_ok=True)


def _hand_over(data: Path, account: Account | None) -> None:
    """Give a new or restored folder the owner and mode on which PostgreSQL insists."""
    data.chmod(0o700)
    if account is None or data.stat().st_uid == account.uid:
        return
    # The top folder comes last: its owner marks the job as done.
    for path in [*data.rglob("*"), data]:
        os.chown(path, account.uid, account.gid, follow_symlinks=False)
