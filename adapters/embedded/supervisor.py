"""A process that keeps one server running until its last user is gone.

Arguments: SERVER PROGRAM FOLDER lasting|temporary. It starts in FOLDER, writes to the server's
log, and inherits the supervisor lock from the program that launched it.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from .errors import EmbeddedError
from .folders import ServerFolder
from .locks import FileLock
from .postgres import Postgres
from .redis import Redis
from .server import Server

SERVERS: dict[str, Server] = {Postgres.name: Postgres(), Redis.name: Redis()}
POLL_SECONDS = 0.1
RESTART_PAUSE_SECONDS = 1
STOP_TIMEOUT_SECONDS = 60
LEFTOVER_TIMEOUT_SECONDS = 30


def supervise(server: Server, program: Path, folder: ServerFolder) -> None:
    unused = watch_users(folder)
    has_served = False
    while not unused.is_set():
        with folder.server_lock() as lock:
            wait_for_leftovers(server, lock)
            process = server.start(program, folder, lock.fd)
        while process.poll() is None:
            has_served = has_served or server.is_ready(folder.data)
            if unused.wait(POLL_SECONDS):
                stop(server, process)
                return
        ending = f"{server.title} ended with status {process.returncode}"
        if not has_served:
            raise EmbeddedError(f"{ending}.")
        print(f"{ending}; starting it again.", flush=True)
        unused.wait(RESTART_PAUSE_SECONDS)


def watch_users(folder: ServerFolder) -> threading.Event:
    unused = threading.Event()
    users = folder.users_lock()

    def wait_for_last_user() -> None:
        # Never released: a newcomer waits for this process to end, then starts afresh.
        users.acquire()
        unused.set()

    threading.Thread(target=wait_for_last_user, daemon=True).start()
    return unused


def wait_for_leftovers(server: Server, lock: FileLock) -> None:
    deadline = time.monotonic() + LEFTOVER_TIMEOUT_SECONDS
    while not lock.try_acquire():
        if time.monotonic() > deadline:
            raise EmbeddedError(
                f"Processes of an earlier {server.title} still use this folder. "
                "Stop them; `lsof server.lock` lists them."
            )
        time.sleep(POLL_SECONDS)


def stop(server: Server, process: subprocess.Popen[bytes]) -> None:
    process.send_signal(server.stop_signal)
    try:
        process.wait(STOP_TIMEOUT_SECONDS)
    except subprocess.TimeoutExpired:
        # Every commit is on disk already; the next start recovers from the log.
        process.kill()
        process.wait()


def main(server_name: str, program: str, path: str, lifetime: str) -> None:
    # Ignored and blocked signals are inherited, and a server must hear its stop signal.
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD):
        signal.signal(number, signal.SIG_DFL)
    temporary = lifetime == "temporary"
    try:
        # Relative paths cannot stray into a new folder that has replaced ours.
        supervise(SERVERS[server_name], Path(program), ServerFolder(Path(), temporary))
    except (EmbeddedError, OSError) as error:
        sys.exit(str(error))
    if temporary:
        ServerFolder(Path(path), temporary).remove()
    # Nothing is left to clean up, and the last user is waiting for this process to end.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
