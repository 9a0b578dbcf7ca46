"""The journal as a DATEV booking batch: header 700, category 21, format version 13.

The layout is that of "DATEV-Format" on developer.datev.de.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from typing import NamedTuple, TextIO

from creditnotes.domain.books.conversion import SALES
from creditnotes.domain.books.ledgers import AUTOMATIC, Datev, Ledger, Mapped
from creditnotes.domain.values.money import DIGITS, show, to_major

from ..postgres.books.rates import BOOKED_UPSTREAM
from ..postgres.database import Connection, clock
from .entries import Entry, Leg, entries
from .output import is_stream, whole_or_nothing
from .scope import CannotExport, Scope
from .snapshot import books_in_scope

ENCODING = "cp1252"
MAX_BOOKINGS = 99_999
_FAULTS_NAMED = 20
_MAX_AMOUNT = 10**12 - 1
COLUMNS = (
    "Umsatz (ohne Soll/Haben-Kz);Soll/Haben-Kennzeichen;WKZ Umsatz;Kurs;Basis-Umsatz;"
    "WKZ Basis-Umsatz;Konto;Gegenkonto (ohne BU-Schlüssel);BU-Schlüssel;Belegdatum;Belegfeld 1;"
    "Belegfeld 2;Skonto;Buchungstext;Postensperre;Diverse Adressnummer;Geschäftspartnerbank;"
    "Sachverhalt;Zinssperre;Beleglink;"
    + "".join(f"Beleginfo - Art {n};Beleginfo - Inhalt {n};" for n in range(1, 9))
    + "KOST1 - Kostenstelle;KOST2 - Kostenstelle;Kost-Menge;EU-Land u. UStID (Bestimmung);"
    "EU-Steuersatz (Bestimmung);Abw. Versteuerungsart;Sachverhalt L+L;Funktionsergänzung L+L;"
    "BU 49 Hauptfunktionstyp;BU 49 Hauptfunktionsnummer;BU 49 Funktionsergänzung;"
    + "".join(f"Zusatzinformation - Art {n};Zusatzinformation- Inhalt {n};" for n in range(1, 21))
    + "Stück;Gewicht;Zahlweise;Forderungsart;Veranlagungsjahr;Zugeordnete Fälligkeit;Skontotyp;"
    "Auftragsnummer;Buchungstyp;USt-Schlüssel (Anzahlungen);EU-Land (Anzahlungen);"
    "Sachverhalt L+L (Anzahlungen);EU-Steuersatz (Anzahlungen);Erlöskonto (Anzahlungen);"
    "Herkunft-Kz;Buchungs GUID;KOST-Datum;SEPA-Mandatsreferenz;Skontosperre;Gesellschaftername;"
    "Beteiligtennummer;Identifikationsnummer;Zeichnernummer;Postensperre bis;"
    "Bezeichnung SoBil-Sachverhalt;Kennzeichen SoBil-Buchung;Festschreibung;Leistungsdatum;"
    "Datum Zuord. Steuerperiode;Fälligkeit;Generalumkehr (GU);Steuersatz;Land;"
    "Abrechnungsreferenz;BVV-Position;EU-Land u. UStID (Ursprung);EU-Steuersatz (Ursprung);"
    "Abw. Skontokonto"
).split(";")
# By DATEV's numbers, which start at 1. Text is quoted even when it is empty.
_TEXT_FIELDS = {
    *(2, 3, 6, 9, 11, 12, 14, 16, *range(20, 39), 40, 42, *range(48, 88)),
    *(91, 95, 96, 98, 102, 103, 105, 107, 109, 110, 112, 118, 120, 121, 123),
}
_EMPTY = ['""' * (number in _TEXT_FIELDS) for number in range(1, len(COLUMNS) + 1)]
_WORDS = {
    "credit_note": "Rechnungskorrektur",
    "debit_note": "Storno Rechnungskorrektur",
    "import": "Übernahme",
    "application": "Verrechnung",
    "transfer": "Umbuchung",
    "pay_out": "Auszahlung Guthaben",
    "refund": "Erstattung",
    "provider_refund": "Erstattung beim Zahlungsdienst",
    "resolution": "Klärung Erstattung",
    "excess": "Zu viel erstattet",
    "expiry": "Verfall Guthaben",
}
# Supplies within the EU on which the buyer owes the tax. They are reported by the buyer's VAT id.
_REPORTED_CATEGORIES = ("AE", "K")


class _Posting(NamedTuple):
    account: Mapped
    amount: int
    is_reported: bool


def _fitness_as_pivot(posting: _Posting) -> tuple[bool, bool, bool, int]:
    """A tax key and a VAT id are written only for the other account of a booking."""
    account, amount, is_reported = posting
    return not account.tax_key, not is_reported, amount < 0, abs(amount)


@dataclass
class _Batch:
    scope: Scope
    entity: str
    ledger: Ledger
    client: Datev
    currency: str
    first_day: date
    last_day: date
    # In the order in which they were met.
    faults: dict[str, None] = field(default_factory=dict)

    def header(self, made_at: datetime) -> str:
        client, made = self.client, self.scope.local(made_at, self.entity)
        month = client.fiscal_year_start_month
        year = self.first_day.year - (self.first_day.month < month)
        # A booking's date has no year.
        if self.last_day >= date(year + 1, month, 1) or self.last_day.year > self.first_day.year:
            raise CannotExport("a DATEV batch must lie within one fiscal and one calendar year")
        return (
            f'"EXTF";700;21;"Buchungsstapel";13;{made:%Y%m%d%H%M%S}{made.microsecond // 1000:03};;'
            f'"RE";"creditnotes";"";{client.consultant};{client.client};{year}{month:02}01;'
            f"{client.account_length};{self.first_day:%Y%m%d};{self.last_day:%Y%m%d};"
            f'"Rechnungskorrekturen";"";1;0;{client.lock:d};"{self.currency}";;"";;;'
            f'"{client.chart or ""}";;;"";""\r\n{";".join(COLUMNS)}\r\n'
        )

    def bookings(self, entry: Entry) -> list[str]:
        """Every posting against one of them. A tax key then applies to a whole gross amount."""
        if not entry.about["rate"]:
            self._fault(f"{entry.about['holder']} has no exchange rate; see `status`")
            return []
        postings = list(self._postings(entry))
        if self.faults or not postings:
            return []
        pivot = max(postings, key=_fitness_as_pivot)
        if pivot.account.tax_key:
            self._fault(f"entry {entry.about['entry_id']} has no account without a tax key")
        others = (x for x in postings if x.amount and x.account != pivot.account)
        return [self._booking(entry, pivot.account.name, posting) for posting in others]

    def _postings(self, entry: Entry) -> Iterator[_Posting]:
        sums: dict[tuple[Mapped, bool], int] = {}
        # DATEV takes the tax out of a gross amount where there is a key, so ours is added to it.
        grossed: dict[tuple[str, str | None], tuple[Mapped, bool]] = {}
        taxed: set[tuple[str, str | None]] = set()
        for leg in sorted(entry.legs, key=lambda leg: leg.account not in SALES):
            kind = (leg.tax.rate, leg.tax.jurisdiction) if leg.tax else ("", None)
            if leg.account == "tax_payable" and kind in grossed:
                key = grossed[kind]
                taxed.add(kind)
            else:
                is_reported = bool(leg.tax and leg.tax.category in _REPORTED_CATEGORIES)
                key = (self._account(entry, leg), is_reported)
                if key[0].tax_key:
                    grossed[kind] = key
            sums[key] = sums.get(key, 0) + (leg.converted or 0)
        known = {(part.tax.rate, part.tax.jurisdiction) for part in entry.taxes}
        for rate, _ in (kind for kind in grossed.keys() - taxed - known if kind[0] != "0"):
            self._fault(f"the rate {rate} is several taxes together, so it can have no tax_key")
        return (_Posting(account, amount, shown) for (account, shown), amount in sums.items())

    def _account(self, entry: Entry, leg: Leg) -> Mapped:
        reason, provider = entry.about["origin_reason"], entry.about["provider"]
        mapped = self.ledger.mapped(leg.account, leg.tax, reason, provider)
        if not mapped:
            rules = [rule for rule in self.ledger.rules if rule.account == leg.account]
            facts = {
                "tax_rate": leg.tax and leg.tax.rate,
                "tax_category": leg.tax and leg.tax.category,
                "jurisdiction": leg.tax and leg.tax.jurisdiction,
                "reason": reason,
                "provider": provider,
            }
            asked = (x for x in facts if any(getattr(rule, x) is not None for rule in rules))
            case = ", ".join(f"{name} {facts[name] or 'none'}" for name in asked)
            self._fault(f"{leg.account} is not mapped" + f" for {case}" * bool(case))
            return Mapped(leg.account)
        most = self.client.account_length + 1
        if not re.fullmatch(rf"(?!0+$)[0-9]{{1,{most}}}", mapped.name):
            self._fault(f"{leg.account} is {mapped.name!r}, not a number of up to {most} digits")
        if mapped.tax_key and not re.fullmatch(rf"[0-9]{{1,4}}|{AUTOMATIC}", mapped.tax_key):
            self._fault(f"the tax_key {mapped.tax_key!r} is not up to 4 digits, nor {AUTOMATIC!r}")
        return mapped

    def _booking(self, entry: Entry, account: str, posting: _Posting) -> str:
        about, tax_key = entry.about, posting.account.tax_key
        if abs(posting.amount) > _MAX_AMOUNT:
            self._fault(f"entry {about['entry_id']} is too large for DATEV")
        number = about["number"] or about["invoice_number"] or about["invoice_id"] or ""
        # Open items are matched by the first document field, so a debtor's has the invoice.
        matched = any(leg.account == "receivable" for leg in entry.legs) and about["invoice_number"]
        # After a change of time zone, a month can begin on the evening before.
        day = max(self.scope.day(about["booked_at"], self.entity), self.first_day)
        values = {
            1: to_major(abs(posting.amount), self.currency).replace(".", ","),
            # The side is that of field 7, and the tax key belongs to field 8.
            2: "H" if posting.amount > 0 else "S",
            3: self.currency,
            7: account,
            8: posting.account.name,
            9: tax_key if tax_key and tax_key != AUTOMATIC else "",
            10: f"{day:%d%m}",
            11: re.sub(r"[^A-Za-z0-9_$&%*+/-]", "-", matched or number)[-36:],
            14: f"{_WORDS.get(about['kind'], about['kind'])} {number}"[:60],
            21: "Buchung",
            22: str(about["entry_id"]),
            23: "Kunde",
            24: re.sub(r"\A(?=[\s=+@-])", "'", about["customer_id"])[:210],
            114: f"{self.client.lock:d}",
        }
        if about["currency"] != self.currency:
            total = show(sum(max(leg.amount, 0) for leg in entry.legs), about["currency"])
            values |= {25: "Fremdwährung", 26: f"{total}, Kurs {about['rate']}"}
        if posting.is_reported:
            values[40] = re.sub(r"[^A-Z0-9]", "", (about["customer_tax_id"] or "").upper())[:15]
        cells = list(_EMPTY)
        for place, value in values.items():
            cells[place - 1] = _quoted(value) if place in _TEXT_FIELDS else value
        return ";".join(cells) + "\r\n"

    def _fault(self, text: str) -> None:
        if len(self.faults) < _FAULTS_NAMED:
            self.faults[text] = None


class Written(NamedTuple):
    bookings: int
    # Besides the file that was named.
    further_files: list[Path]


async def write_datev(database_url: str, scope: Scope, path: Path | None) -> Written:
    async with books_in_scope(database_url, scope) as connection:
        return await write_batches(connection, scope, await clock(connection), path)


async def write_batches(
    connection: Connection, scope: Scope, made_at: datetime, path: Path | None
) -> Written:
    """All files or none. What one batch cannot hold goes beside `path`, into `_2` and so on."""
    batch, further = _batch(scope), list[Path]()
    header, room, count = batch.header(made_at), MAX_BOOKINGS, 0
    with ExitStack() as files:

        def begin(file: Path | None) -> TextIO:
            output = files.enter_context(whole_or_nothing(file, ENCODING))
            output.write(header)
            return output

        output = begin(path)
        async for entry in entries(connection, scope, BOOKED_UPSTREAM):
            bookings = batch.bookings(entry)
            if len(bookings) > room:
                if path is None or is_stream(path):
                    raise CannotExport(
                        f"DATEV takes {MAX_BOOKINGS:,} bookings in a batch; name a file with -o,"
                        " and the rest is written beside it"
                    )
                further.append(path.with_stem(f"{path.stem}_{len(further) + 2}"))
                output, room = begin(further[-1]), MAX_BOOKINGS
            output.writelines(bookings)
            room, count = room - len(bookings), count + len(bookings)
        if batch.faults:
            causes = "; ".join(batch.faults)
            raise CannotExport(f"no DATEV batch can be made with ledgers.{batch.entity}: {causes}")
    return Written(count, further)


def _batch(scope: Scope) -> _Batch:
    entity = scope.entity
    assert entity
    assert scope.first_day
    assert scope.last_day
    ledger, currency = scope.ledgers.get(entity), scope.currencies.get(entity)
    if not (ledger and ledger.datev):
        raise CannotExport(f"set consultant and client in ledgers.{entity}.datev")
    if not currency or DIGITS[currency] != 2:
        raise CannotExport(
            f"set entities.{entity}.currency to that of the DATEV books, such as EUR"
        )
    return _Batch(scope, entity, ledger, ledger.datev, currency, scope.first_day, scope.last_day)


def _quoted(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        text = re.sub(r"[\x00-\x1f\x7f]", " ", text).encode(ENCODING, "replace").decode(ENCODING)
    return '"' + text.replace('"', '""') + '"'
