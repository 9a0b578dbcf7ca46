"""What a billing system must do for us. These names are public: plug-ins are built on them."""

from .copies import Copy, CreditSpent, LineTax, PaidRefund, Wanted, WantedLine, Write
from .interface import Connector, EntityScope, Fact, Figures, Page, Reading, Ref

__all__ = [
    "Connector",
    "Copy",
    "CreditSpent",
    "EntityScope",
    "Fact",
    "Figures",
    "LineTax",
    "Page",
    "PaidRefund",
    "Reading",
    "Ref",
    "Wanted",
    "WantedLine",
    "Write",
]
