"""Whether each entity's documents would name their seller."""

from creditnotes.adapters.documents.content import clean_party
from creditnotes.adapters.documents.einvoice.eligibility import seller_faults
from creditnotes.adapters.documents.pdf.note import MAX_LOGO_BYTES, find_logo
from creditnotes.domain.books.policy import DEFAULT_ENTITY, Entity

from ..settings import Settings
from .findings import Check, Finding


async def check_entities(settings: Settings) -> Check:
    for pattern, names in settings.shared_number_formats():
        detail = f"they will issue the same numbers, by {pattern}; give each a format of its own"
        yield Finding(f"entities {', '.join(names)}", "warning", detail)
    for name, entity in (settings.entities or {DEFAULT_ENTITY: Entity()}).items():
        subject, setting = f"entity {name}", f"entities.{name}"
        seller = clean_party(entity.seller_details)
        if not entity.seller:
            detail = "a note names a seller only if its invoice does"
            yield Finding(subject, "warning", f"{detail}; set {setting}.seller")
        elif faults := list(seller_faults(seller)):
            detail = f"its notes get no e-invoice, as {', and '.join(faults)}"
            yield Finding(subject, "warning", f"{detail}; complete {setting}.seller")
        elif not (seller.tax_id or seller.tax_registration):
            detail = f"its notes with VAT get no e-invoice; set {setting}.seller.tax_id"
            yield Finding(subject, "warning", detail)
        else:
            yield Finding(subject, "ok", "its seller has a name, a country and a tax id")
        if entity.logo and not find_logo(entity.logo):
            detail = f"{entity.logo} is missing, empty or over {MAX_LOGO_BYTES // 2**20} MiB"
            yield Finding(subject, "warning", f"{detail}; correct {setting}.logo")
