"""Ids as file names."""

import hashlib
import re
from pathlib import Path

_MAX_KEPT = 120
_SAFE = re.compile(rf"[A-Za-z0-9_][A-Za-z0-9_.-]{{0,{_MAX_KEPT - 1}}}")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def file_stem(name: str) -> str:
    """`name` if it is safe on any system, else a likeness of it that no other name has."""
    if _SAFE.fullmatch(name) and not _WINDOWS_DEVICE.fullmatch(name):
        return name
    return _marked(name)


def _marked(name: str) -> str:
    # No safe name holds a tilde, so a marked one cannot meet one that was kept.
    likeness = re.sub(r"[^A-Za-z0-9_-]+", "_", name).lstrip("-")[:_MAX_KEPT]
    return f"{likeness or '_'}~{hashlib.sha256(name.encode()).hexdigest()[:20]}"


class FolderNames:
    """Stems for one folder, kept apart even where the file system ignores letter case."""

    def __init__(self, folder: Path) -> None:
        self._taken = {path.stem for path in folder.iterdir() if path.suffix in (".pdf", ".xml")}
        self._folded = {stem.lower() for stem in self._taken}

    def stem_for(self, name: str) -> str:
        stem = file_stem(name)
        if stem not in self._taken and stem.lower() in self._folded:
            stem = _marked(name)
        self._taken.add(stem)
        self._folded.add(stem.lower())
        return stem
