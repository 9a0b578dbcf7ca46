"""A command's own worker, and a second process for a long `run`, as each uses only one core.

That process ends when its standard input closes, so it follows even a command that is killed.
"""

import os
import pickle
import subprocess
import sys
from contextlib import AbstractContextManager, suppress
from dataclasses import replace

import structlog

from creditnotes.adapters.embedded.processes import start_module
from creditnotes.workers.actors import running_worker
from creditnotes.workers.runtime.garbage_collection import collect_garbage_seldom
from creditnotes.workers.runtime.logs import configure_logs, describe
from creditnotes.workers.runtime.roles import INTAKE, ISSUE, ROLES
from creditnotes.workers.runtime.servers import Installation

log = structlog.get_logger()
# Fewer messages are decided in about the time that a process takes to start.
WORTH_STARTING_AT = 5000
_STOP_SECONDS = 15


def own_worker(installation: Installation) -> AbstractContextManager[None]:
    """The stream is left to long-running workers, whose settings decide what it may carry."""
    return running_worker(installation, [role for role in ROLES if role != INTAKE], brief=True)


class SecondWorker:
    """Only adds speed: if it fails, the command's own worker takes over what it held."""

    def __init__(self, installation: Installation) -> None:
        self._installation = replace(
            installation, settings=installation.settings.model_copy(update={"monitor_port": None})
        )
        self._may_start = usable_cores() > 1
        self._process: subprocess.Popen[bytes] | None = None

    def start_if_worthwhile(self, stored: int) -> None:
        if stored < WORTH_STARTING_AT or not self._may_start:
            return
        self._may_start = False
        try:
            self._process = start_module(
                __name__,
                [],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                # Ctrl-C is for the command, which then stops this process in order.
                start_new_session=True,
            )
            assert self._process.stdin
            # The settings file may have changed since it was read, and a pipe keeps secrets.
            pickle.dump(self._installation, self._process.stdin)
            self._process.stdin.flush()
        except OSError as error:
            log.warning("could not start a second worker; going on", error=describe(error))

    def close(self) -> None:
        if self._process:
            try:
                with suppress(subprocess.TimeoutExpired):
                    self._process.communicate(timeout=_STOP_SECONDS)
            finally:
                # Also on a second Ctrl-C, before embedded servers are taken from under it.
                self._process.kill()
                self._process.wait()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _work_until_input_ends() -> None:
    collect_garbage_seldom()
    installation: Installation = pickle.load(sys.stdin.buffer)
    configure_logs(installation.settings.log_level or "warning")
    with running_worker(installation, [ISSUE], brief=True):
        sys.stdin.buffer.read()


if __name__ == "__main__":
    _work_until_input_ends()
