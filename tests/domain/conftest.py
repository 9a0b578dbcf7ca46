import pytest

from tests.domain.model import Model


@pytest.fixture
def books():
    return Model()
