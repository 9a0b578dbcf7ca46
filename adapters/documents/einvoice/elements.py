"""Building XML. An element with nothing to say is left out."""

import io
from collections.abc import Iterable
from typing import TypeAlias

from lxml import etree

Element: TypeAlias = "etree._Element | None"

_LINES_GO_HERE = "lines"


class TooLong(Exception):
    """The XML would pass the size that the caller has room for."""


class Syntax:
    """A name without a prefix takes that of `values` or of `groups`."""

    def __init__(self, namespaces: dict[str, str], *, values: str, groups: str) -> None:
        self.namespaces, self._values, self._groups = namespaces, values, groups

    def value(self, name: str, text: object, **attributes: str | None) -> Element:
        if text is None or text == "":
            return None
        element = self.element(name, self._values)
        element.text = str(text)
        for attribute, setting in attributes.items():
            if setting:
                element.set(attribute, setting)
        return element

    def group(self, path: str, *children: Element) -> Element:
        """The children within each element of `path`, such as "Country" or "Delivery/Address"."""
        present = [child for child in children if child is not None]
        if not present:
            return None
        for name in reversed(path.split("/")):
            parent = self.element(name, self._groups)
            parent.extend(present)
            present = [parent]
        return present[0]

    def element(self, name: str, usual_prefix: str) -> etree._Element:
        prefix, _, name = name.rpartition(":")
        return etree.Element(f"{{{self.namespaces[prefix or usual_prefix]}}}{name}")

    def serialize(
        self, root: str, children: Iterable[Element], lines: Iterable[Element], limit: int | None
    ) -> bytes:
        """Lines are written one at a time, since a tree of them all is many times their size."""
        whole = self._within(root, children, declared=True)
        before, _, after = whole.partition(f"<!--{_LINES_GO_HERE}-->\n".encode())
        xml = io.BytesIO()
        xml.write(before.rstrip(b" "))
        for line in lines:
            xml.write(self._within(root, [line]).partition(b"\n")[2].rpartition(b"</")[0])
            if limit and xml.tell() > limit:
                raise TooLong
        xml.write(after)
        return xml.getvalue()

    def _within(self, tag: str, children: Iterable[Element], *, declared: bool = False) -> bytes:
        namespace = etree.QName(tag).namespace
        default = {} if namespace in self.namespaces.values() else {None: namespace}
        root = etree.Element(tag, nsmap=default | self.namespaces)  # type: ignore[arg-type]
        root.extend(child for child in children if child is not None)
        return etree.tostring(root, xml_declaration=declared, encoding="UTF-8", pretty_print=True)


def place_of_lines() -> Element:
    """Marks where `serialize` writes the lines."""
    return etree.Comment(_LINES_GO_HERE)
