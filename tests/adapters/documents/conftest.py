import pytest

from creditnotes.adapters.documents.pdf.fonts import FontShelf
from tests.adapters.documents.official import RULES, broken_by, packaged


class OfficialRules:
    """EN 16931 for UBL, warnings included."""

    stylesheet = packaged(*RULES["ubl", "en16931"])

    def broken_by(self, xml):
        return broken_by(xml, warnings=True)


@pytest.fixture(scope="session")
def official():
    return OfficialRules()


@pytest.fixture(scope="session")
def shelf():
    return FontShelf()
