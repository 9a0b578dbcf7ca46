"""Building UBL's elements. One with nothing to say is left out."""

from typing import TypeAlias

from lxml import etree

_PREFIX = "urn:oasis:names:specification:ubl:schema:xsd:"
_NAMESPACES = {
    "cac": f"{_PREFIX}CommonAggregateComponents-2",
    "cbc": f"{_PREFIX}CommonBasicComponents-2",
}

Element: TypeAlias = "etree._Element | None"


def value(name: str, text: object, **attributes: str | None) -> Element:
    if text is None or text == "":
        return None
    element = etree.Element(f"{{{_NAMESPACES['cbc']}}}{name}")
    element.text = str(text)
    for attribute, setting in attributes.items():
        if setting:
            element.set(attribute, setting)
    return element


def group(path: str, *children: Element) -> Element:
    """The children within each element of `path`, such as "Country" or "Delivery/Address"."""
    present = [child for child in children if child is not None]
    if not present:
        return None
    for name in reversed(path.split("/")):
        parent = etree.Element(f"{{{_NAMESPACES['cac']}}}{name}")
        parent.extend(present)
        present = [parent]
    return present[0]


def tax_scheme(name: str = "VAT") -> Element:
    return group("TaxScheme", value("ID", name))


def serialize(kind: str, *children: Element) -> bytes:
    namespace = f"{_PREFIX}{kind}-2"
    root = etree.Element(f"{{{namespace}}}{kind}", nsmap={None: namespace, **_NAMESPACES})  # type: ignore[dict-item]
    root.extend(child for child in children if child is not None)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
