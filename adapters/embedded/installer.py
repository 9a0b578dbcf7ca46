"""A process that installs one conda-forge package. Arguments: SPEC PREFIX."""

import asyncio
import shutil
import sys
from pathlib import Path

import rattler

from .folders import sync
from .programs import COMPLETE_MARKER, PROGRESS_PREFIX

PROGRESS_EVERY_SECONDS = 5


def report(text: str) -> None:
    print(f"{PROGRESS_PREFIX}{text}", flush=True)


async def install(spec: str, prefix: Path) -> None:
    # Inside the prefix, so that whatever an interrupted run leaves is cleared with it.
    downloads = prefix / ".downloads"
    downloads.mkdir(parents=True)
    records = await rattler.solve(
        ["conda-forge"],
        [spec],
        gateway=rattler.Gateway(cache_dir=downloads / "index"),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    megabytes = sum(record.size or 0 for record in records) / 1e6
    report(f"Downloading {len(records)} packages ({megabytes:.0f} MB)")
    installing = asyncio.create_task(
        rattler.install(
            records, prefix, cache_dir=downloads, execute_link_scripts=False, show_progress=False
        )
    )
    while not (await asyncio.wait([installing], timeout=PROGRESS_EVERY_SECONDS))[0]:
        report(f"Installed {count_installed(prefix)} of {len(records)} packages")
    await installing
    shutil.rmtree(downloads)


def count_installed(prefix: Path) -> int:
    return len(list(prefix.glob("conda-meta/*.json")))


def main(spec: str, prefix: Path) -> None:
    try:
        asyncio.run(install(spec, prefix))
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {error}")
    # After a power cut the marker must not stand for files that never reached the disk.
    for path in prefix.rglob("*"):
        if not path.is_symlink():
            sync(path)
    (prefix / COMPLETE_MARKER).touch()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
