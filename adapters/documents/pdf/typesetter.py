"""Running typst in a process of its own, since it aborts when it runs out of memory.

This file is also that process's program, so it imports nothing from the package.
"""

import atexit
import os
import pickle
import resource
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import typst

MAX_MEMORY_BYTES = 400 * 1024 * 1024
MAX_SECONDS = 300
# A process never gives memory back, so one that was sent more than this is not used again.
_SMALL_JOB_BYTES = 32 * 1024
_JOBS_PER_PROCESS = 1000


class FontSources(NamedTuple):
    use_system: bool
    folders: tuple[str, ...]


class TypesettingError(Exception):
    """Typst refused the document."""

    def __init__(self, message: str, diagnostic: str) -> None:
        super().__init__(message)
        self.message, self.diagnostic = message, diagnostic


class TooLarge(Exception):
    """The document needs more memory than a render may have."""


class _Process:
    def __init__(self) -> None:
        self.jobs = 0
        self.child = subprocess.Popen(
            [sys.executable, "-P", __file__, str(MAX_MEMORY_BYTES)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # The stack of each thread counts as memory.
            env=os.environ | {"RAYON_NUM_THREADS": "2"},
            # A render under way outlives the signal that asks its parent to finish.
            start_new_session=True,
        )

    def ask(self, job: object) -> Any:
        assert self.child.stdin
        assert self.child.stdout
        self.jobs += 1
        try:
            pickle.dump(job, self.child.stdin)
            self.child.stdin.flush()
            return pickle.load(self.child.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            if (status := self.child.wait()) == -signal.SIGABRT:
                raise TooLarge from None
            raise RuntimeError(f"the process that writes PDFs ended with status {status}") from None

    def close(self) -> None:
        self.child.kill()
        self.child.communicate()


_idle: list[_Process] = []


def typeset(files: dict[str, bytes], fonts: FontSources, **options: Any) -> bytes:
    """As `typst.compile`. Safe to call from several threads, which each get a process."""
    process, is_reusable = _take_process(), False
    try:
        answer = process.ask((files, tuple(fonts), options))
        is_small = sum(map(len, files.values())) <= _SMALL_JOB_BYTES
        is_reusable = is_small and process.jobs < _JOBS_PER_PROCESS
    finally:
        if is_reusable:
            _idle.append(process)
        else:
            process.close()
    if isinstance(answer, bytes):
        return answer
    raise TypesettingError(*answer)


def _take_process() -> _Process:
    with suppress(IndexError):
        while (process := _idle.pop()).child.poll() is not None:
            process.close()
        return process
    return _Process()


@atexit.register
def close_idle() -> None:
    with suppress(IndexError):
        while True:
            _idle.pop().close()


@cache
def load_fonts(use_system: bool, folders: tuple[str, ...]) -> typst.Fonts:
    return typst.Fonts(use_system, True, list(folders))


def _serve(max_bytes: int) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # It is refused where the limit is lower already.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (max_bytes, max_bytes))
    while True:
        files, fonts, options = pickle.load(sys.stdin.buffer)
        signal.alarm(MAX_SECONDS)
        try:
            answer = typst.compile(files, font_paths=load_fonts(*fonts), **options)
        except typst.TypstError as error:
            answer = error.message, error.diagnostic
        signal.alarm(0)
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    try:
        _serve(int(sys.argv[1]))
    except MemoryError:
        os.abort()
