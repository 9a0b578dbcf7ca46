"""Starting other programs: as which account, in what environment, and for how long."""

import ctypes
import os
import pwd
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .errors import EmbeddedError

PR_SET_PDEATHSIG = 1
VERSION_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Account:
    uid: int
    gid: int


def unprivileged_account() -> Account | None:
    """The account that stands in for root, or None if we are not root."""
    if os.geteuid() != 0:
        return None
    for name in ("postgres", "nobody"):
        try:
            entry = pwd.getpwnam(name)
        except KeyError:
            continue
        return Account(entry.pw_uid, entry.pw_gid)
    raise EmbeddedError(
        "PostgreSQL does not run as root, and there is no account named postgres or nobody. "
        "Create one, or run as a normal user."
    )


def version_output(program: Path, account: Account | None) -> str:
    """What `program --version` prints, or nothing if the account cannot run it."""
    try:
        finished = subprocess.run(
            [program, "--version"],
            capture_output=True,
            timeout=VERSION_TIMEOUT_SECONDS,
            cwd="/",
            **_server_options(account),
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return os.fsdecode(finished.stdout)


def start_tied(
    command: Sequence[str | Path],
    *,
    account: Account | None,
    cwd: Path,
    inherit: Sequence[int],
    stop_signal: signal.Signals,
) -> subprocess.Popen[bytes]:
    """Start a process that, on Linux, receives `stop_signal` if this one dies."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    parent_pid = os.getpid()

    def tie_to_parent() -> None:
        if prctl is not None:
            prctl(PR_SET_PDEATHSIG, int(stop_signal))
        if os.getppid() != parent_pid:
            os._exit(1)

    return subprocess.Popen(
        command, cwd=cwd, pass_fds=inherit, preexec_fn=tie_to_parent, **_server_options(account)
    )


def start_module(
    module: str, arguments: Sequence[str | Path], *, stdin: int = subprocess.DEVNULL, **options: Any
) -> subprocess.Popen[bytes]:
    """Run a module in a new interpreter that imports what this one does."""
    import_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env={**os.environ, "PYTHONPATH": import_path},
        stdin=stdin,
        **options,
    )


def _server_options(account: Account | None) -> dict[str, Any]:
    # The program's secrets, locale and PG* variables are no business of the servers.
    kept = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
    options: dict[str, Any] = {
        "env": {**kept, "LC_ALL": "C", "TZ": "UTC"},
        "stdin": subprocess.DEVNULL,
    }
    if account is not None:
        options.update(user=account.uid, group=account.gid, extra_groups=[])
    return options
