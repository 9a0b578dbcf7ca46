import pytest

from tests.console.visitor import Visitor, gateway
from tests.gateway.identity import IdentityProvider


@pytest.fixture(scope="package")
def _provider():
    with IdentityProvider() as started:
        yield started


@pytest.fixture
def provider(_provider):
    _provider.signs_in, _provider.is_down, _provider.requests = {}, False, []
    return _provider


@pytest.fixture
async def operator(site):
    """Signed in with the development token."""
    async with gateway(site) as app:
        visitor = Visitor(app)
        await visitor.sign_in()
        yield visitor
