"""One row's cells to a credit, to a refusal of that row, or to a doubt about the file."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace

import structlog
from pydantic import TypeAdapter, ValidationError

from creditnotes.domain.engine.csv_credits import MESSAGE_TYPE, CreditRow
from creditnotes.domain.messages.envelope import read_data
from creditnotes.domain.messages.fields import Reason
from creditnotes.domain.values.jsontext import is_storable, storable
from creditnotes.domain.values.limits import MAX_ID_LENGTH
from creditnotes.domain.values.money import plain
from creditnotes.domain.values.refusals import Refused, internal_error

from .amounts import currencies_for, narrowed, read_amount
from .options import Ambiguous, quoted
from .others import is_total_label

log = structlog.get_logger()
_IDS = ("id", "invoice_id", "customer_id", "entity")
_EXPONENT_FORM = re.compile(r"[0-9]([.,][0-9]+)?E\+[0-9]{2,3}", re.IGNORECASE)
_NUMBER_FORM = re.compile(r"[0-9]+[.,]0+|[1-9][0-9]{0,2}([,\xa0\u202f][0-9]{3})+")
_PERCENT = re.compile(r"([+\-\u2212]?[\d.,]+)\s*[%\uff05]")
_LOST_LETTERS = re.compile("[?\ufffd]")
# A formula's error, or what people and programs write for nothing.
_NO_ID = re.compile(r"#(N/[AD]|NV|[^\s!]+!)|Err:[0-9]+|[-\u2013\u2014]+|N/A|null|none|nan", re.I)
_REASON: TypeAdapter[str] = TypeAdapter(Reason)
_MESSAGE_FIELDS = {
    r"data\.lines\[0\]\.(gross_amount|percent)|data\.(total|percent)": "credit",
    r"data\.lines\[0\]\.|data\.|data: ": "",
}


class DoubtfulCell(Exception):
    def __init__(self, column: str, doubt: object) -> None:
        super().__init__(str(doubt))
        self.column = column


def read_row(
    cells: Mapping[str, str],
    origin: str,
    currencies: tuple[str, ...],
    decimal_mark: str | None,
    guessed_encoding: str | None,
) -> CreditRow:
    """`cells` has those that are not empty, by column."""
    for column in _IDS:
        if column in cells:
            _check_id(column, cells[column], guessed_encoding)
    row = CreditRow(
        origin=origin,
        **{name: storable(cells[name]) for name in _IDS if name in cells},  # type: ignore[arg-type]
    )
    try:
        return _completed(row, cells, currencies, decimal_mark)
    except Refused as refusal:
        return replace(row, refusal=Refused(refusal.code, storable(refusal.detail)))
    except DoubtfulCell:
        raise
    except Exception as error:
        log.exception("checking a row failed", origin=origin)
        return replace(row, refusal=internal_error(error))


def is_reason(cell: str | None) -> bool:
    try:
        _REASON.validate_python(_choice(cell))
    except ValidationError:
        return False
    return True


def _check_id(column: str, cell: str, guessed_encoding: str | None) -> None:
    """A changed id would make a row that was credited look new."""
    if _EXPONENT_FORM.fullmatch(cell) or _NUMBER_FORM.fullmatch(cell):
        doubt = "looks like an id that a spreadsheet has rewritten; format the column as text"
    elif _LOST_LETTERS.search(cell):
        doubt = "looks like an id that lost letters when it was saved; save the original as UTF-8"
    elif guessed_encoding and column != "invoice_id" and not cell.isascii():
        doubt = (
            f"is how this id reads in {guessed_encoding}, which is a guess; save the file as UTF-8,"
            f" or give --encoding {guessed_encoding}"
        )
    else:
        return
    raise DoubtfulCell(column, f"{quoted(cell)} {doubt}")


def _completed(
    row: CreditRow, cells: Mapping[str, str], currencies: tuple[str, ...], decimal_mark: str | None
) -> CreditRow:
    for column, cell in cells.items():
        if not is_storable(cell):
            raise _invalid(column, "holds a NUL or a lone surrogate")
        if column in _IDS and _NO_ID.fullmatch(cell):
            raise _invalid(column, f"{quoted(cell)} is no id; give one, or empty the cell")
    # A reason that was filled down reaches the total too, and any name can be a new customer's.
    if is_total_label(whom := row.invoice_id or row.customer_id or ""):
        raise Refused("invalid_message", f"{quoted(whom)} looks like a total; empty its reason")
    if "credit" not in cells:
        raise _invalid("credit", "is empty")
    column = "currency"
    try:
        if "currency" in cells:
            if not (named := currencies_for(cells["currency"])):
                raise ValueError("is not a currency such as EUR")
            currencies = narrowed(currencies, named)
        column = "credit"
        if percent := _PERCENT.fullmatch(cells["credit"]):
            credit = read_amount(percent[1], (), decimal_mark).value
        else:
            credit, currencies = read_amount(cells["credit"], currencies, decimal_mark)
    except ValueError as error:
        raise _invalid(column, f"{quoted(cells[column])} {error}") from None
    except Ambiguous as doubt:
        raise DoubtfulCell("credit", doubt) from None
    if not credit:
        raise Refused("not_a_credit", "credit is zero")
    if credit < 0:
        detail = f"credit is what the customer gets, so it is positive, not {plain(credit)}"
        raise Refused("wrong_sign", detail)
    if row.customer_id and not row.invoice_id and len(currencies) > 1:
        raise DoubtfulCell(
            "currency" if "currency" in cells else "credit",
            f"the currency could be {' or '.join(currencies[:2])}; give its code in a column"
            " currency",
        )
    if len(row.id or "") > MAX_ID_LENGTH:
        raise _invalid("id", f"is longer than {MAX_ID_LENGTH} characters")
    row = replace(
        row,
        credit=credit,
        is_percent=bool(percent),
        line_id=cells.get("invoice_line_id"),
        currencies=currencies,
        reason=_choice(cells.get("reason")),
        outcome=_choice(cells.get("outcome")),
        custom_reason_code=cells.get("custom_reason_code"),
        description=_text(cells.get("description")),
        memo=_text(cells.get("memo")),
    )
    _validate(row)
    return row


def _validate(row: CreditRow) -> None:
    try:
        read_data(MESSAGE_TYPE, row.data())
    except Refused as refusal:
        detail = refusal.detail.replace(", or an object of amounts", "")
        for field, column in _MESSAGE_FIELDS.items():
            detail = re.sub(field, column, detail)
        raise Refused(refusal.code, detail) from None


def _choice(cell: str | None) -> str | None:
    return cell and re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", cell).lower().rstrip("."))


def _text(cell: str | None) -> str | None:
    return cell and unicodedata.normalize("NFC", cell)


def _invalid(column: str, cause: str) -> Refused:
    return Refused("invalid_message", f"{column}: {cause}")
