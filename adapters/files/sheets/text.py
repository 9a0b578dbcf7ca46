"""Bytes to text. CSV does not say what its encoding is."""

import codecs
import re

from ..decoding import BYTE_ORDER_MARK, detect_encoding
from .options import Ambiguous

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# What spreadsheets save "CSV" in, by language and system.
_WESTERN = ("cp1252", "mac_roman", "cp850", "cp1250")
_OTHERS = ("cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5")
_NOT_ASCII_WORD = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]{0,60}")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")
_MARKS_BY_WORDS = "€£¥§°«»„“”\u2018\u2019\u2013—…\xa0©®™¿¡•·\xd7½"
_SAMPLED_WORDS = 2000


def decode(raw: bytes, chosen: str | None) -> tuple[str, str | None]:
    """The text, and the encoding if it had to be guessed."""
    stated = stated_encoding(raw)
    encoding, guess = stated or chosen or "utf-8", None
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        if stated or chosen or _is_partly_utf8(raw) or not (guess := _guess(raw)):
            before = raw[: getattr(error, "start", 0)].decode(encoding, "replace")
            line = len((before + ".").splitlines())
            raise Ambiguous(
                f"line {line}: the bytes are not valid {encoding.upper()}; save the file as UTF-8"
            ) from None
        text = raw.decode(guess)
    return tidy(text), guess


def stated_encoding(raw: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    return marked or (None if (wide := detect_encoding(raw)) == "utf-8" else wide)


def tidy(text: str) -> str:
    text = text.replace(BYTE_ORDER_MARK, "").rstrip("\x1a\x00")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _is_partly_utf8(raw: bytes) -> bool:
    """Joined files can mix encodings, and no one guess reads both."""
    words = _NOT_ASCII_WORD.findall(raw)
    whole = sum(bool(_UTF8_LETTER.search(x)) and _decodes(x, "utf-8") for x in words)
    return whole > len(words) / 4


def _guess(raw: bytes) -> str | None:
    # Detectors need more text than the few accents of most files, so those are judged here.
    words = list(dict.fromkeys(_NOT_ASCII_WORD.findall(raw)))[:_SAMPLED_WORDS]
    readable = [name for name in _WESTERN if _decodes(raw, name)]
    oddities = {name: sum(_is_odd(word.decode(name)) for word in words) for name in readable}
    best = min(readable, key=oddities.__getitem__, default=None)
    if best and oddities[best] <= len(words) / 4:
        return best
    from charset_normalizer import from_bytes

    lines = [line for line in raw.splitlines() if not line.isascii()][:_SAMPLED_WORDS]
    cells = [x for line in lines for x in re.split(rb'[,;\t"]', line) if not x.isascii()]
    found = from_bytes(b" ".join(cells), cp_isolation=list(_OTHERS))
    return next((x.encoding for x in found if _decodes(raw, x.encoding)), best)


def _is_odd(word: str) -> bool:
    """Whether no language in Latin letters would have it."""
    word = word.strip(_MARKS_BY_WORDS).replace("\u2019", "").replace("\xa0", "")
    foreign = sum(not letter.isascii() for letter in word)
    if not foreign:
        return False
    is_cased = word[1:].islower() or word.isupper() or len(word) == 1
    return not (word.isalpha() and is_cased) or foreign > max(2, len(word) * 0.6)


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True
