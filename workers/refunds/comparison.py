"""Comparing a provider's refunds and disputes of some days with ours, in both directions."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Literal, TypeVar

from tenacity import wait_random_exponential
from typing_extensions import TypedDict

from creditnotes.adapters.postgres.refunds import comparisons
from creditnotes.adapters.postgres.refunds.callback_targets import Scope
from creditnotes.adapters.postgres.refunds.comparisons import Booked, Kind
from creditnotes.adapters.providers import (
    AcceptedRefund,
    CannotLookUp,
    DisputeNotice,
    Listing,
    Notice,
    Page,
    ProviderError,
    ProviderRefund,
    RefundNotice,
)
from creditnotes.domain.values.money import to_major

from ..issuing.intake import Intake
from .callbacks import check_names, scope_of, store_notices
from .provider_accounts import provider_name
from .provider_calls import Account, Accounts, error_text

T = TypeVar("T")
Told = RefundNotice | DisputeNotice
Verdict = Literal[
    "missing_here", "missing_there", "amount_differs", "status_differs", "before_go_live", "unclear"
]
_TRIES = 4
_PAYMENTS_AT_ONCE = 200


class Side(TypedDict):
    status: str
    amount: str | None
    currency: str | None


class Difference(TypedDict):
    finding: Verdict
    kind: Kind
    id: str
    refund_id: str | None
    payment_reference: str
    here: Side | None
    there: Side | None
    # Of the messages that tell the books what the provider shows.
    positions: list[int]


@dataclass
class Comparison:
    """Of one account. What the provider shows is stored as its callback would have been."""

    intake: Intake
    account: Account
    scope: Scope
    start: datetime
    end: datetime
    go_live: datetime | None
    differences: list[Difference] = field(default_factory=list)
    agreed: int = 0
    not_ours: int = 0
    # What the provider has no list of, and how many of ours it cannot be asked about either.
    unlisted: list[Kind] = field(default_factory=list)
    unchecked: int = 0
    # Why the comparison is not whole.
    errors: list[str] = field(default_factory=list)
    _seen: set[tuple[Kind, str | None]] = field(default_factory=set)
    # Disputes that upstream reported, each of which stands for only one of the provider's.
    _matched: set[tuple[str, str | None]] = field(default_factory=set)

    @classmethod
    def of(
        cls,
        intake: Intake,
        accounts: Accounts,
        name: str,
        span: tuple[datetime, datetime],
        go_live: datetime | None,
    ) -> "Comparison":
        provider = provider_name(name)
        siblings = sorted(other for other in accounts if provider_name(other) == provider)
        return cls(intake, accounts[name], scope_of(provider, [name], siblings), *span, go_live)

    @property
    def faults(self) -> list[Difference]:
        return [x for x in self.differences if x["finding"] != "before_go_live"]

    async def run(self) -> None:
        provider = self.account.provider
        async with self.intake.pool.acquire() as connection:
            connected = await comparisons.connected_accounts(connection, self.scope)
            # Read first, so that a refund made while we page is not sought in an older list.
            ours = await comparisons.made_between(connection, self.scope, self.start, self.end)
        lists: dict[Kind, Callable[[Listing], Awaitable[Page | None]]]
        lists = {"refund": provider.list_refunds, "dispute": provider.list_disputes}
        for kind, read_page in lists.items():
            try:
                for account in (None, *connected):
                    if not await self._read_list(read_page, Listing(self.start, self.end, account)):
                        self.unlisted.append(kind)
                        break
                unseen = [x[1:] for x in ours if x[0] == kind and x[:2] not in self._seen]
                for first in range(0, len(unseen), _PAYMENTS_AT_ONCE):
                    await self._look_up(kind, unseen[first : first + _PAYMENTS_AT_ONCE])
            except ProviderError as error:
                self.errors.append(f"{kind}s: {error_text(error)}")

    async def _read_list(
        self, read_page: Callable[[Listing], Awaitable[Page | None]], listing: Listing
    ) -> bool:
        cursors = set()
        while page := await self._ask(partial(read_page, listing)):
            await self._compare(page.notices)
            if page.next is None:
                return True
            if page.next in cursors:
                raise CannotLookUp("the provider's pages run in a circle")
            cursors.add(page.next)
            listing = replace(listing, cursor=page.next)
        return False

    async def _compare(self, notices: Sequence[Notice]) -> None:
        try:
            for notice in notices:
                check_names(notice)
        except ValueError as error:
            raise CannotLookUp(f"the provider's answer is unusable: {error}") from None
        books = await self._books([name for x in notices for name in x.payment_references])
        for notice in notices:
            reference = next((name for name in notice.payment_references if name in books), None)
            if not isinstance(notice, RefundNotice | DisputeNotice):
                if reference and ("refund", notice.id) not in self._seen:
                    await self._unclear(notice, reference, books[reference])
            elif (_kind(notice), notice.id) not in self._seen:
                self._seen.add((_kind(notice), notice.id))
                if reference:
                    await self._judge(notice, reference, books[reference])
                else:
                    self.not_ours += 1

    async def _judge(self, told: Told, reference: str, on_payment: list[Booked]) -> None:
        ours = self._counterpart(told, on_payment)
        # Under the provider's id, a dispute that upstream reported would be booked a second time.
        is_reported = any(x.kind == "dispute" == _kind(told) and not x.is_told for x in on_payment)
        is_renamed = is_reported and not (ours and ours.id == told.id)
        if not (verdict := self._verdict(told, ours)):
            self.agreed += 1
            return
        positions = [] if verdict == "before_go_live" or is_renamed else await self._store(told)
        amount = None if told.amount is None else f"{told.amount:f}"
        there = Side(status=told.status, amount=amount, currency=told.currency)
        self._differs(verdict, _kind(told), told.id, reference, ours, there, positions)

    def _differs(
        self,
        finding: Verdict,
        kind: Kind,
        name: str,
        reference: str,
        ours: Booked | None = None,
        there: Side | None = None,
        positions: Sequence[int] = (),
    ) -> None:
        self.differences.append(
            Difference(
                finding=finding,
                kind=kind,
                id=name,
                refund_id=ours.refund_id if ours else None,
                payment_reference=reference,
                here=_side(ours) if ours else None,
                there=there,
                positions=list(positions),
            )
        )

    def _counterpart(self, told: Told, on_payment: list[Booked]) -> Booked | None:
        alike = [x for x in on_payment if x.kind == _kind(told)]
        if same := next((x for x in alike if x.id == told.id), None):
            return same
        if isinstance(told, RefundNotice):
            return next((x for x in alike if not x.id and x.refund_id == told.refund_id), None)
        for reported in (x for x in alike if not x.is_told):
            if (key := (reported.payment_reference, reported.id)) not in self._matched:
                self._matched.add(key)
                return reported
        return None

    def _verdict(self, told: Told, ours: Booked | None) -> Verdict | None:
        if ours is None:
            made_at = told.made_at if isinstance(told, RefundNotice) else told.opened_at
            # Without a date of its own, it is only known to be no older than the span.
            is_early = self.go_live and (made_at or self.start) < self.go_live
            return "before_go_live" if is_early else "missing_here"
        if ours.status != told.status:
            return "status_differs"
        if ours.amount_minor is None or told.amount is None or ours.status in ("failed", "won"):
            return None
        if told.currency != ours.currency:
            # A dispute may be in the bank's currency.
            return "amount_differs" if ours.kind == "refund" else None
        return None if told.amount == _major(ours.amount_minor, ours.currency) else "amount_differs"

    async def _unclear(self, notice: Notice, reference: str, on_payment: list[Booked]) -> None:
        """A person is asked, as after a callback, unless the books already know what it was."""
        if any(x.id == notice.id for x in on_payment):
            return
        await self._store(notice)
        self._differs("unclear", "refund", notice.id, reference)

    async def _look_up(self, kind: Kind, unseen: Sequence[tuple[str, str]]) -> None:
        """A list can lag, and the provider can date a refund on another day than we do."""
        books = await self._books([reference for _, reference in unseen])
        for name, reference in unseen:
            ours = next(
                (x for x in books.get(reference, ()) if (x.kind, x.id) == (kind, name)), None
            )
            if not (ours and ours.is_told):
                continue
            try:
                shown = await self._shown(ours, name)
            except CannotLookUp:
                if kind in self.unlisted:
                    self.unchecked += 1
                    continue
                shown = []
            await self._compare(shown)
            if not shown:
                self._differs("missing_there", kind, name, reference, ours)

    async def _shown(self, ours: Booked, name: str) -> Sequence[Notice]:
        """Empty if the provider is sure that it has no such thing."""
        provider, request = self.account.provider, None
        if ours.kind == "dispute":
            return await self._ask(partial(provider.fetch_dispute, name, ours.options))
        if ours.refund_id:
            async with self.intake.pool.acquire() as connection:
                request = await comparisons.request_for(connection, ours.refund_id)
        accepted = AcceptedRefund(
            name, ours.payment_reference, ours.currency, request, ours.options
        )
        try:
            found: ProviderRefund | None = await self._ask(partial(provider.fetch, accepted))
        except CannotLookUp:
            if not request:
                raise
            found = await self._ask(partial(provider.look_up, request))
        if not found:
            return []
        notice = RefundNotice(
            id=found.id,
            payment_references=[ours.payment_reference],
            status=found.status,
            amount=_major(found.amount_minor, ours.currency),
            currency=ours.currency,
            refund_id=ours.refund_id,
            failure_reason=found.failure_reason,
        )
        return [notice]

    async def _books(self, references: Sequence[str]) -> dict[str, list[Booked]]:
        async with self.intake.pool.acquire() as connection:
            return await comparisons.of_payments(connection, self.scope, references)

    async def _store(self, notice: Notice) -> list[int]:
        told = [(self.scope, [notice])]
        return await store_notices(self.intake, self.scope.provider, self.account.provider, told)

    async def _ask(self, call: Callable[[], Awaitable[T]]) -> T:
        return await self.account.call_patiently(call, _TRIES, wait_random_exponential(0.5, 10))


def _kind(told: Told) -> Kind:
    return "refund" if isinstance(told, RefundNotice) else "dispute"


def _major(minor: int, currency: str) -> Decimal:
    return Decimal(to_major(minor, currency))


def _side(ours: Booked) -> Side:
    amount = None if ours.amount_minor is None else to_major(ours.amount_minor, ours.currency)
    return Side(status=ours.status, amount=amount, currency=ours.currency)


def described(side: Side | None) -> str:
    if side is None:
        return "nothing"
    return side["status"] + (f", {side['amount']} {side['currency']}" if side["amount"] else "")
