"""`creditnotes` with one defence broken, named by the first argument, to show that audits fail."""

import random
import sys
import uuid
from dataclasses import replace

from creditnotes.adapters.postgres import inbox
from creditnotes.adapters.postgres.routing import LANES
from creditnotes.adapters.providers.stripe import Stripe
from creditnotes.workers.cli import main


def break_provider_key():
    refund = Stripe.refund
    Stripe.refund = lambda self, request: refund(self, replace(request, key=str(uuid.uuid4())))


def break_customer_lock():
    """Each message is still taken once, but under a lock that is not its customer's."""
    inbox.lane_of = lambda customer_id: random.randrange(LANES)


if __name__ == "__main__":
    {"provider-key": break_provider_key, "customer-lock": break_customer_lock}[sys.argv.pop(1)]()
    main()
