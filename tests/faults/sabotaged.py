"""`creditnotes` with one defence broken, named by the first argument, to show that audits fail."""

import sys
import uuid
from dataclasses import replace

from creditnotes.adapters.postgres import batches
from creditnotes.adapters.providers.stripe import Stripe
from creditnotes.workers.cli import main


def break_provider_key():
    refund = Stripe.refund
    Stripe.refund = lambda self, request: refund(self, replace(request, key=str(uuid.uuid4())))


def break_customer_lock():
    async def without_locking(connection, limit):
        return await batches.lanes_with_work(connection)

    batches.lock_lanes = without_locking


if __name__ == "__main__":
    {"provider-key": break_provider_key, "customer-lock": break_customer_lock}[sys.argv.pop(1)]()
    main()
