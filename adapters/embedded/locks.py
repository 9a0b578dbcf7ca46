"""File locks. The kernel drops them when their holders die, so they are never stale."""

import fcntl
import os
from pathlib import Path
from typing import Self


class FileLock:
    """A `flock`, shared with every child process that inherits `fd`."""

    def __init__(self, path: Path) -> None:
        opened = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        # In a program with closed standard streams, `opened` would be redirected in children.
        self.fd = fcntl.fcntl(opened, fcntl.F_DUPFD_CLOEXEC, 3)
        os.close(opened)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Give up this process's part in the lock; children that inherited it keep it."""
        os.close(self.fd)

    def acquire(self, *, shared: bool = False) -> None:
        fcntl.flock(self.fd, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)

    def try_acquire(self, *, shared: bool = False) -> bool:
        try:
            fcntl.flock(self.fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def release(self) -> None:
        fcntl.flock(self.fd, fcntl.LOCK_UN)

    def is_available(self, *, shared: bool = False) -> bool:
        available = self.try_acquire(shared=shared)
        self.release()
        return available
