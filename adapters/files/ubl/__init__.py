"""Reading a UBL 2.1 Invoice as one `invoice.finalized` message."""

from collections.abc import Iterable

from ....domain import jsontext
from ....domain.incoming import Incoming
from ..faults import MAX_EXCERPT_BYTES, origin
from .document import parse_invoice, read_bounded
from .invoice import invoice_data
from .node import UblFault


def read_ubl(chunks: Iterable[bytes], name: str, stem: str | None) -> Incoming:
    """`stem` is the id of the message and the invoice; without one, the invoice's number is."""
    content = read_bounded(chunks)
    try:
        invoice = parse_invoice(content)
        invoice_id = stem or invoice.required("cbc:ID").value
        data = invoice_data(invoice, invoice_id)
    except UblFault as fault:
        cause = jsontext.storable(fault.cause)
        return Incoming(bytes(content[:MAX_EXCERPT_BYTES]), origin(name, fault.line), cause, stem)
    message = {"id": invoice_id, "type": "invoice.finalized", "data": data}
    return Incoming(jsontext.dumps(message).encode(), origin(name, invoice.line))
