"""One spelling for the ways in which people type the same text."""

import re
import unicodedata

# Letters with a stroke or a ligature, which Unicode does not take apart.
_PLAIN = str.maketrans(
    dict(zip("øłđðħ\u0131", "olddhi", strict=True))
    | {"æ": "ae", "œ": "oe", "þ": "th"}
    | dict.fromkeys("\u2010\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
)
_APOSTROPHES = re.compile("['`\u00b4\u2018\u2019\u02bc]")
# Accents, and what is not seen: a soft hyphen, joiners and marks of direction.
_MARKS = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\ufeff]")


def fold(text: str) -> str:
    """Without case, accents or apostrophes, and with single spaces.

    It is done here because the database's locale may know the cases of ASCII alone. The index
    holds folded text, so a change needs a migration that fills the index again.
    """
    text = _APOSTROPHES.sub("", text)
    if not text.isascii():
        text = _MARKS.sub("", unicodedata.normalize("NFKD", text).casefold()).translate(_PLAIN)
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.lower().split())
