"""What a PDF's XMP metadata must say for the file to be Factur-X, or ZUGFeRD 2."""

import re

ATTACHMENT = "factur-x.xml"

_NAMESPACE = "urn:factur-x:pdfa:CrossIndustryDocument:invoice:1p0#"
_PROPERTIES = {
    "DocumentFileName": (ATTACHMENT, "The name of the embedded XML document"),
    "DocumentType": ("INVOICE", "The type of the hybrid document"),
    "Version": ("1.0", "The version of the standard that the XML follows"),
    "ConformanceLevel": ("EN 16931", "The conformance level of the XML"),
}
_DESCRIPTION = (
    f'<rdf:Description rdf:about="" xmlns:fx="{_NAMESPACE}">'
    + "".join(f"<fx:{name}>{text}</fx:{name}>" for name, (text, _) in _PROPERTIES.items())
    + "</rdf:Description>"
)
# PDF/A allows only the properties that the file itself describes.
_SCHEMA = (
    '<rdf:li rdf:parseType="Resource">'
    "<pdfaSchema:schema>Factur-X PDFA Extension Schema</pdfaSchema:schema>"
    f"<pdfaSchema:namespaceURI>{_NAMESPACE}</pdfaSchema:namespaceURI>"
    "<pdfaSchema:prefix>fx</pdfaSchema:prefix><pdfaSchema:property><rdf:Seq>"
    + "".join(
        f'<rdf:li rdf:parseType="Resource"><pdfaProperty:name>{name}</pdfaProperty:name>'
        "<pdfaProperty:valueType>Text</pdfaProperty:valueType>"
        "<pdfaProperty:category>external</pdfaProperty:category>"
        f"<pdfaProperty:description>{meaning}</pdfaProperty:description></rdf:li>"
        for name, (_, meaning) in _PROPERTIES.items()
    )
    + "</rdf:Seq></pdfaSchema:property></rdf:li>"
)
# Each text goes in ahead of its end tag, in the metadata that typst writes.
_ADDITIONS = {b"</rdf:Bag></pdfaExtension:schemas>": _SCHEMA, b"</rdf:RDF>": _DESCRIPTION}
_METADATA = re.compile(rb"(\d+) 0 obj\n<</Length (\d+)/Type/Metadata/Subtype/XML>>\nstream\n")
_TRAILER = re.compile(rb"trailer\n<<(.*)>>\nstartxref\n(\d+)\n%%EOF\s*", re.DOTALL)


def declare(pdf: bytes) -> bytes:
    """Typst's PDF, with an update appended that replaces its metadata.

    Typst takes no metadata of ours, and a library would load every object of a long note.
    """
    # The metadata follows the attachment, which could hold the same words.
    *_, found = _METADATA.finditer(pdf)
    trailer = _TRAILER.fullmatch(pdf, pdf.rindex(b"trailer\n"))
    assert trailer, "typst ends its files with a plain trailer"
    number, xmp = found[1], pdf[found.end() : found.end() + int(found[2])]
    for end_tag, addition in _ADDITIONS.items():
        at = xmp.rindex(end_tag)
        xmp = xmp[:at] + addition.encode() + xmp[at:]
    head = b"%b 0 obj\n<</Length %d/Type/Metadata/Subtype/XML>>\nstream\n" % (number, len(xmp))
    body = b"%b\n%b%b\nendstream\nendobj\n" % (pdf, head, xmp)
    xref = b"xref\n0 1\n0000000000 65535 f\r\n%b 1\n%010d 00000 n\r\n" % (number, len(pdf) + 1)
    end = b"trailer\n<<%b/Prev %b>>\nstartxref\n%d\n%%%%EOF\n" % (trailer[1], trailer[2], len(body))
    return body + xref + end
