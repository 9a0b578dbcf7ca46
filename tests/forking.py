"""Starting a command as a fork of a process that has already imported the product.

Importing takes most of a short command's time, and the tests start hundreds of commands.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress

from creditnotes.workers import cli

_FORK_SERVER = multiprocessing.get_context("forkserver")
_FORK_SERVER.set_forkserver_preload(
    [
        # Each fork runs the top of pytest's own script again.
        "pytest",
        *(f"{cli.__name__}.commands.{module}" for module, _ in cli.COMMANDS.values()),
        "creditnotes.workers.billing.accounts",
        "creditnotes.workers.issuing.render_documents",
        "creditnotes.workers.web.server",
    ]
)
_server_environment = {}


def allow_forks():
    """Until this is called nothing is forked, so benchmarks and fault runs start real commands."""
    _server_environment.update(_foreign(os.environ))


def can_fork(environment):
    """Only our own settings are sure to be read after the imports, and so after the fork."""
    return _foreign(environment) == _foreign(os.environ) == _server_environment


def _foreign(environment):
    return {k: v for k, v in environment.items() if not k.startswith(("CREDITNOTES_", "PYTEST_"))}


class Fork:
    """As much of `subprocess.Popen` as the tests use. The three streams are paths."""

    def __init__(self, arguments, env, cwd, stdin, stdout, stderr):
        self.args = arguments
        given = (arguments, env, cwd, stdin, stdout, stderr)
        self._process = _FORK_SERVER.Process(target=_become_command, args=given)
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _become_command(arguments, environment, folder, *streams):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for number, (path, mode) in enumerate(zip(streams, ("rb", "ab", "ab"), strict=True)):
        with open(path, mode) as file:
            os.dup2(file.fileno(), number)
    # multiprocessing has put /dev/null in its place.
    sys.stdin = os.fdopen(0, closefd=False)
    sys.argv = ["creditnotes", *arguments]
    cli.main()
