"""The two syntaxes of an e-invoice, and the one that a note's profile goes out in."""

from ..content import Document
from .cii import write_cii
from .ubl import write_ubl

WRITERS = {"ubl": write_ubl, "cii": write_cii}


def own_syntax(document: Document) -> str:
    return "cii" if document.profile == "factur-x" else "ubl"
