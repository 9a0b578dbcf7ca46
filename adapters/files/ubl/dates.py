"""UBL's days as the times and periods of a message."""

from datetime import date, timedelta

from .node import Fields, Node

# The years that a message's times may lie in. Exporters write days beyond them for "open".
_EARLIEST, _LATEST = date(1900, 1, 1), date(9998, 12, 30)


def midnight(day: date) -> str:
    return f"{day.isoformat()}T00:00:00Z"


def period_of(parent: Node) -> Fields | None:
    """The period of an invoice or a line, if it has both ends."""
    period = parent.first("cac:InvoicePeriod")
    if not period:
        return None
    start, end = period.optional("cbc:StartDate"), period.optional("cbc:EndDate")
    if not start or not end or start.day() < _EARLIEST or end.day() > _LATEST:
        return None
    if end.day() < start.day():
        raise end.fault(f"{end.day()} is before the StartDate, {start.day()}")
    # UBL includes the last day; our periods exclude their end.
    return {"start": midnight(start.day()), "end": midnight(end.day() + timedelta(days=1))}
