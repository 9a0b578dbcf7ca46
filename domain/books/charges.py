"""A charge: what a provider knows by one reference. It can pay invoices of several customers."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..values.codes import DisputeStatus
from ..values.money import spread
from ..values.records import replace
from .payments import OutsideRefund, Payment

# Minor units for each of a charge's payments, by id.
Shares = dict[str, int]


@dataclass(frozen=True, slots=True)
class Charge:
    # Newest first.
    payments: list[Payment]

    @property
    def captured(self) -> int:
        return sum(payment.captured for payment in self.payments)

    @property
    def is_untouched(self) -> bool:
        return all(payment.is_untouched for payment in self.payments)

    def refunds(self) -> dict[str, OutsideRefund]:
        """Each refund made at the provider, whole, by its id there."""
        whole: dict[str, OutsideRefund] = {}
        for payment in self.payments:
            for share in payment.outside_refunds:
                if rest := whole.get(share.provider_refund_id):
                    share = replace(
                        rest,
                        amount=rest.amount + share.amount,
                        unlinked=rest.unlinked + share.unlinked,
                    )
                whole[share.provider_refund_id] = share
        return whole

    def room(self) -> tuple[Shares, Shares]:
        """What each payment has for disputes and unlinked refunds, and what it reserves."""
        left = {p.id: p.captured - p.refunded + p.unlinked for p in self.payments}
        reserved = dict.fromkeys(left, 0)
        _fill(reserved, -sum(min(0, amount) for amount in left.values()), left)
        return {name: max(0, left[name] - reserved[name]) for name in left}, reserved

    def share_disputes(self, room: Shares, unclaimed: Shares) -> tuple[Shares, Shares]:
        """Each payment's part of the lost disputes, and of the open ones."""
        lost = self._share("lost", room, unclaimed, dict.fromkeys(room, 0))
        return lost, self._share("open", room, unclaimed, lost)

    def _share(
        self, status: DisputeStatus, room: Shares, unclaimed: Shares, taken: Shares
    ) -> Shares:
        """Goes on from `taken`. Only what the whole charge is too small for is left out."""
        named, whole = dict(taken), 0
        for payment in self.payments:
            for dispute in (x for x in payment.disputes if x.status == status):
                amount = dispute.amount or (self if dispute.of_charge else payment).captured
                named[payment.id] += 0 if dispute.of_charge else amount
                whole += amount
        # A part stays where it was, so that an invoice's amount due does not wander. It leaves
        # money that a note has claimed, or that money would go back twice while other lies free.
        lost_before = {p.id: p.lost for p in self.payments}
        before = {p.id: p.lost + p.in_dispute for p in self.payments}
        staying = [{x: min(was[x], unclaimed[x]) for x in was} for was in (lost_before, before)]
        captured = {p.id: p.captured for p in self.payments}
        shares = dict(taken)
        for bound in (room, captured):
            for wish in (named, *staying, unclaimed, lost_before, before, bound):
                whole = _fill(shares, whole, {x: min(wish[x], bound[x]) for x in shares})
        return {name: shares[name] - taken[name] for name in shares}


def _fill(shares: Shares, amount: int, limits: Mapping[str, int]) -> int:
    """Add `amount` pro rata, up to each limit. Returns what did not fit."""
    # Oldest first, so that the odd unit goes to the earlier payment.
    gaps = {name: max(0, limits[name] - shares[name]) for name in reversed(shares)}
    fitting = min(amount, sum(gaps.values()))
    for name, part in zip(gaps, spread(fitting, list(gaps.values())), strict=True):
        shares[name] += part
    return amount - fitting
