"""The ASGI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI

from ...adapters.http.identity import TokenVerifier
from ..console import add_console
from ..servers import Site
from ..services import open_services
from . import callbacks, documents, monitoring
from .middleware import Guard
from .problems import ExactJson, answer_errors_with_problems


def create_app(site: Site) -> FastAPI:
    @asynccontextmanager
    async def lifetime(app: FastAPI) -> AsyncIterator[None]:
        async with open_services(site) as services:
            app.state.services = services
            yield

    app = FastAPI(
        title="creditnotes",
        lifespan=lifetime,
        default_response_class=ExactJson,
        docs_url=None,
        redoc_url=None,
    )
    issuer = site.settings.oidc_issuer
    app.state.verifier = TokenVerifier(issuer, site.settings.oidc_jwks_url) if issuer else None
    app.add_middleware(Guard)
    answer_errors_with_problems(app)
    for module in (callbacks, documents, monitoring):
        app.include_router(module.router)
    add_console(app, site)
    return app
