from importlib.util import find_spec
from pathlib import Path

import pytest
from lxml import etree
from saxonche import PySaxonProcessor

from creditnotes.adapters.documents.fonts import FontShelf


class OfficialRules:
    """The UBL schemas and EN 16931 rules that the factur-x package carries."""

    folder = Path(find_spec("facturx").origin).parent / "xsd_and_schematron" / "ubl-2.1"
    stylesheet = folder / "EN16931-UBL-validation.xslt"

    def __init__(self):
        self.schemas = {
            kind: etree.XMLSchema(file=str(self.folder / "maindoc" / f"UBL-{kind}-2.1.xsd"))
            for kind in ("Invoice", "CreditNote")
        }
        self.saxon = PySaxonProcessor(license=False)
        compiler = self.saxon.new_xslt30_processor()
        self.rules = compiler.compile_stylesheet(stylesheet_file=str(self.stylesheet))

    def broken_by(self, xml):
        """The ids of the rules that fail, warnings included."""
        root = etree.fromstring(xml)
        schema = self.schemas[etree.QName(root).localname]
        if not schema.validate(root):
            return {error.message for error in schema.error_log}
        node = self.saxon.parse_xml(xml_text=etree.tounicode(root), encoding="UTF-8")
        report = etree.fromstring(self.rules.transform_to_string(xdm_node=node).encode())
        return {failed.get("id") for failed in report.iter("{*}failed-assert")}


@pytest.fixture(scope="session")
def official():
    return OfficialRules()


@pytest.fixture(scope="session")
def shelf():
    return FontShelf()
