"""The fonts that a PDF may use: the system's, then conda-forge's once a glyph is missing."""

import re
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import structlog

from creditnotes.adapters.embedded.errors import EmbeddedError
from creditnotes.adapters.embedded.programs import (
    COMPLETE_MARKER,
    Requirement,
    cache_for,
    install_once,
)

from .typesetter import FontSources, load_fonts

log = structlog.get_logger()

# The first that is present sets the page. Typst turns to any other font for what these lack.
_TEXT_FAMILIES = ("Noto Sans", "Liberation Sans", "Helvetica Neue", "Arial", "DejaVu Sans")
_SCRIPT_FAMILIES = ("Noto Sans Arabic", "Noto Sans Hebrew", "Noto Sans Thai", "Noto Sans CJK JP")
_BUILT_IN = "Libertinus Serif"
_EAST_ASIAN = re.compile("[\u1100-\u11ff\u2e80-\u9fff\uac00-\ud7ff\uf900-\ufaff\uff00-\uffef]")
_GENERAL, _CJK = "font-ttf-noto", "font-ttf-noto-cjk"


class FontShelf:
    """Safe to share between threads."""

    def __init__(
        self,
        folders: Sequence[Path] = (),
        *,
        may_install: bool = False,
        use_system: bool = True,
        notify: Callable[[str], None] = log.info,
    ) -> None:
        self._folders = [str(folder) for folder in folders]
        self._may_install = may_install
        self._use_system = use_system
        self._notify = notify
        self._lock = threading.Lock()
        self._tried: set[str] = set()
        present = load_fonts(*self.fonts()).families()
        self._text_families = [x for x in _TEXT_FAMILIES if x in present]

    def fonts(self, packages: Iterable[str] = ()) -> FontSources:
        """Fetched packages join only a document that needs them, so no other changes its look."""
        fetched = [str(cache_for(None) / package / "fonts") for package in sorted(packages)]
        return FontSources(self._use_system, (*self._folders, *fetched))

    def families(self, fonts: FontSources) -> list[str]:
        present = set(load_fonts(*fonts).families())
        first, *others = self._text_families or [_BUILT_IN]
        return [first, *(family for family in _SCRIPT_FAMILIES if family in present), *others]

    def packages_for(self, missing: Iterable[str]) -> set[str]:
        """The packages at hand that may hold these characters, installed now if that is allowed."""
        wanted = {_CJK if _EAST_ASIAN.match(x) else _GENERAL for x in missing if _is_script(x)}
        return {package for package in wanted if self._provide(package)}

    def _provide(self, package: str) -> bool:
        prefix = cache_for(None) / package
        marker = prefix / COMPLETE_MARKER
        with self._lock:
            if self._may_install and package not in self._tried and not marker.exists():
                # Once for each process: without a network every document would wait for it.
                self._tried.add(package)
                needed = Requirement(f"the fonts {package}", "", package, package, Path.exists)
                try:
                    install_once(needed, prefix, self._notify)
                except (EmbeddedError, OSError) as error:
                    log.warning("could not install fonts", package=package, error=str(error))
        return marker.exists()


def _is_script(character: str) -> bool:
    """Emoji and rare signs are not worth a download."""
    return character.isalpha() or bool(_EAST_ASIAN.match(character))
