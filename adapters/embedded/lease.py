"""One program's use of one server: joining or starting it, and leaving."""

import os
import subprocess
import threading
import time
from typing import Self

from .errors import EmbeddedError, quote_tail
from .folders import ServerFolder
from .locks import FileLock
from .processes import start_module
from .server import Notify, Server

POLL_SECONDS = 0.01
SLOW_START_SECONDS = 10
START_TIMEOUT_SECONDS = 300
# Longer than the supervisor waits before it kills the server.
STOP_TIMEOUT_SECONDS = 90
LOG_ROTATION_BYTES = 1_000_000
LOG_TAIL_BYTES = 8_000


class Lease:
    """While any lease on a folder is open, its supervisor keeps the server running."""

    def __init__(self, server: Server, folder: ServerFolder, notify: Notify) -> None:
        self._server = server
        self._folder = folder
        self._notify = notify
        self._supervisor: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    def __enter__(self) -> Self:
        self._use = self._folder.users_lock()
        try:
            self._use.acquire(shared=True)
        except BaseException:
            self._use.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        stopped = self._leave()
        if self._supervisor is not None:
            # It may serve others for long; whenever it ends, it must not linger as a zombie.
            reaper = threading.Thread(target=self._supervisor.wait, daemon=True)
            reaper.start()
            reaper.join(1 if stopped else 0)
        if stopped and self._folder.temporary:
            self._folder.remove()

    def start_unless_running(self) -> None:
        with self._folder.supervisor_lock() as lock:
            if not lock.is_available():
                return
            # Unlocked, so that a long install counts against nobody's start timeout.
            program = self._server.find_program(self._folder, self._notify)
            if not lock.try_acquire():
                return
            lifetime = "temporary" if self._folder.temporary else "lasting"
            self._rotate_log()
            with self._folder.log.open("ab") as log:
                self._log_start = log.tell()
                self._supervisor = start_module(
                    f"{__package__}.supervisor",
                    [self._server.name, program, self._folder.path, lifetime],
                    cwd=self._folder.path,
                    stdout=log,
                    stderr=log,
                    pass_fds=[lock.fd],
                    umask=0o077,
                    # Out of the reach of Ctrl-C and of a closing terminal.
                    start_new_session=True,
                )

    def url_when_ready(self) -> str:
        socket_dir = self._folder.socket_dir()
        began = time.monotonic()
        announced = False
        while True:
            if self._supervisor is None:
                # The supervisor that we found may have been on its way out.
                self.start_unless_running()
            elif self._supervisor.poll() is not None:
                raise self._failure("did not start")
            if self._server.is_ready(socket_dir):
                return self._server.url(socket_dir)
            waited_seconds = time.monotonic() - began
            if waited_seconds > START_TIMEOUT_SECONDS:
                raise self._failure(f"was not ready after {START_TIMEOUT_SECONDS} seconds")
            if waited_seconds > SLOW_START_SECONDS and not announced:
                self._notify(f"Waiting for {self._server.title}; see {self._folder.log}")
                announced = True
            time.sleep(POLL_SECONDS)

    def _leave(self) -> bool:
        """Stop using the server and, as its last user, wait for its end. True if it ended."""
        try:
            # Opened first: once we let go, a temporary folder vanishes.
            probe, users = self._folder.probe_lock(), self._folder.users_lock()
            supervisor, server = self._folder.supervisor_lock(), self._folder.server_lock()
        except FileNotFoundError:
            return False  # The folder was deleted; its supervisor still sees us go.
        finally:
            self._use.close()
        with probe, users, supervisor, server:
            deadline = time.monotonic() + STOP_TIMEOUT_SECONDS
            while not _has_users(probe, users) and time.monotonic() < deadline:
                if supervisor.is_available() and server.is_available():
                    return True
                time.sleep(POLL_SECONDS)
        return False

    def _rotate_log(self) -> None:
        log = self._folder.log
        if log.exists() and log.stat().st_size > LOG_ROTATION_BYTES:
            log.replace(log.with_suffix(".log.old"))

    def _failure(self, what_happened: str) -> EmbeddedError:
        with self._folder.log.open("rb") as log:
            log.seek(max(self._log_start, log.seek(0, os.SEEK_END) - LOG_TAIL_BYTES))
            tail = quote_tail(log.read().decode(errors="replace"))
        return EmbeddedError(
            f"The embedded {self._server.title} {what_happened}. Fix what its log reports, "
            f"or configure your own server. {self._folder.log} ends with:\n{tail}"
        )


def _has_users(probe: FileLock, users: FileLock) -> bool:
    probe.acquire()
    try:
        # Users share the lock; a stopping supervisor holds it alone.
        return not users.is_available() and users.is_available(shared=True)
    finally:
        probe.release()
