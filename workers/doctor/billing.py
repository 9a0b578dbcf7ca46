"""A billing system's account, by reads alone."""

from creditnotes.adapters.billing import EntityScope
from creditnotes.adapters.providers import CannotLookUp, ProviderError, RateLimited

from ..billing.accounts import account_name, connector_for
from ..settings import Settings
from .findings import Check, Finding

_WEBHOOK_SETTINGS = {"stripe": "stripe_webhook_secret", "chargebee": "chargebee_webhook_login"}


def billing_checks(settings: Settings) -> dict[str, Check]:
    subjects = {
        entity: f"billing {account_name(given.billing_system or '', entity)}"
        for entity, given in settings.billing_credentials.items()
    }
    return {subject: _check(subject, entity, settings) for entity, subject in subjects.items()}


async def _check(subject: str, entity: str | None, settings: Settings) -> Check:
    given = settings.billing_credentials[entity]
    connector = connector_for(EntityScope.of(entity), given, settings)
    try:
        yield Finding(subject, "ok", await connector.check_credentials())
    except (CannotLookUp, RateLimited) as error:
        yield Finding(subject, "not_checked", str(error))
    except ProviderError as error:
        yield Finding(subject, "failed", str(error))
    finally:
        await connector.aclose()
    setting = _WEBHOOK_SETTINGS.get(given.billing_system or "")
    if setting and not getattr(given, setting):
        late = f"invoices will arrive up to {settings.billing_sync_minutes} minutes late"
        yield Finding(subject, "warning", f"{late}; set {setting}")
