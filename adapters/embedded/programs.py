"""Finding a server program: on this system, in the cache, or else on conda-forge."""

import os
import shutil
import stat
import subprocess
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from .errors import EmbeddedError, quote_tail
from .locks import FileLock
from .processes import Account, start_module
from .server import Notify

SYSTEM_CACHE = Path("/var/cache/creditnotes")
COMPLETE_MARKER = ".complete"
PROGRESS_PREFIX = "progress: "


@dataclass(frozen=True)
class Requirement:
    title: str
    program_name: str
    conda_spec: str
    cache_name: str
    is_met_by: Callable[[Path], bool]
    account: Account | None = None


def find_or_install(requirement: Requirement, notify: Notify, also_in: Iterable[Path] = ()) -> Path:
    cache = cache_for(requirement.account)
    installed = [marker.parent / "bin" for marker in sorted(cache.glob(f"*/{COMPLETE_MARKER}"))]
    for directory in [*map(Path, os.get_exec_path()), *also_in, *installed]:
        # Links stay unresolved: Debian's redis-server acts on the name it is called by.
        program = directory.absolute() / requirement.program_name
        if os.access(program, os.X_OK) and requirement.is_met_by(program):
            return program
    prefix = cache / requirement.cache_name
    install_once(requirement, prefix, notify)
    program = prefix / "bin" / requirement.program_name
    if not requirement.is_met_by(program):
        raise EmbeddedError(
            f"{program} does not run. Delete {prefix} to have it installed again, "
            f"or put {requirement.title} on PATH."
        )
    return program


def cache_for(account: Account | None) -> Path:
    cache = Path(os.path.realpath(platformdirs.user_cache_path("creditnotes")))
    if account is not None and not _is_open_to_others(cache):
        return SYSTEM_CACHE
    return cache


def _is_open_to_others(path: Path) -> bool:
    return all(p.stat().st_mode & stat.S_IXOTH for p in (path, *path.parents) if p.exists())


def _make_open_folder(path: Path) -> None:
    """Whatever the umask, as another account has to run the programs inside."""
    for missing in reversed([p for p in (path, *path.parents) if not p.exists()]):
        missing.mkdir(exist_ok=True)
        missing.chmod(0o755)


def install_once(requirement: Requirement, prefix: Path, notify: Notify) -> None:
    if requirement.account is None:
        prefix.parent.mkdir(parents=True, exist_ok=True)
    else:
        _make_open_folder(prefix.parent)
    with FileLock(prefix.with_name(f"{prefix.name}.lock")) as lock:
        if not lock.try_acquire():
            notify(f"Waiting for another process to install {requirement.title}")
            lock.acquire()
        if (prefix / COMPLETE_MARKER).exists():
            return
        notify(f"Installing {requirement.title} from conda-forge into {prefix} (only once)")
        # Conda packages embed their path, so they cannot be staged elsewhere and renamed.
        shutil.rmtree(prefix, ignore_errors=True)
        _run_installer(requirement, prefix, lock, notify)
        notify(f"Installed {requirement.title}")


def _run_installer(requirement: Requirement, prefix: Path, lock: FileLock, notify: Notify) -> None:
    # Its own process keeps rattler's threads and event loop out of a program that may fork.
    # It inherits the lock, so nobody clears the folder under an installer that outlives us.
    with start_module(
        f"{__package__}.installer",
        [requirement.conda_spec, prefix],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        pass_fds=[lock.fd],
        umask=0o022,
    ) as installer:
        assert installer.stdout is not None
        complaints = ""
        try:
            for line in map(os.fsdecode, installer.stdout):
                if line.startswith(PROGRESS_PREFIX):
                    notify(line.removeprefix(PROGRESS_PREFIX).strip())
                else:
                    complaints += line
        except BaseException:
            installer.kill()
            raise
    if not (prefix / COMPLETE_MARKER).exists():
        raise EmbeddedError(
            f"Cannot install {requirement.title} from conda-forge. Check the network and try "
            f"again, put {requirement.program_name} on PATH, or configure your own server. "
            f"The installer said:\n{quote_tail(complaints)}"
        )
