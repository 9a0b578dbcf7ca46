"""The stand-ins check all traffic against the providers' schemas. Without those, this skips."""

import pytest
from jsonschema import ValidationError

from tests.adapters.providers import specs
from tests.workers.refunds.conftest import only

pytestmark = pytest.mark.skipif(
    not specs.SPECS.is_dir(),
    reason="no request is checked against a provider's schema: SHARED_DIR holds no specs/",
)


@only("stripe", "paypal", "adyen")
async def test_a_refund_and_its_reply_follow_the_schema(shop, monkeypatch):
    checked, check = [], specs.check

    def record(*arguments):
        check(*arguments)
        checked.append(arguments[:2])

    monkeypatch.setattr(specs, "check", record)
    await shop.refund()

    assert len(set(checked)) >= 2
    for provider, schema in checked:
        with pytest.raises(ValidationError):
            check(provider, schema, "not an object")
