"""The ASGI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI
from starlette.types import Lifespan

from creditnotes.adapters.http.identity import TokenVerifier

from ..runtime.servers import Installation
from ..services import open_services
from .api import specs
from .api.routes import (
    approvals,
    books,
    callbacks,
    commands,
    customers,
    messages,
    monitoring,
    paypal,
    pdf_and_ubl,
    reference,
)
from .common.middleware import Guard
from .common.problems import ExactJson, answer_errors_with_problems
from .console import add_console
from .console.rendering import ROOT


class Gateway(FastAPI):
    """The routes, which are the same in every installation."""

    def __init__(self, lifetime: Lifespan[FastAPI] | None = None) -> None:
        super().__init__(
            title="creditnotes",
            lifespan=lifetime,
            default_response_class=ExactJson,
            generate_unique_id_function=lambda route: route.name,
            docs_url=None,
            redoc_url=None,
        )
        self.add_middleware(Guard, pages=f"{ROOT}/")
        answer_errors_with_problems(self)
        for module in (
            commands,
            customers,
            approvals,
            books,
            pdf_and_ubl,
            messages,
            paypal,
            callbacks,
            monitoring,
            reference,
        ):
            self.include_router(module.router)

    def openapi(self) -> dict[str, Any]:
        self.openapi_schema = self.openapi_schema or specs.openapi(self)
        return self.openapi_schema


def create_app(installation: Installation) -> FastAPI:
    @asynccontextmanager
    async def lifetime(app: FastAPI) -> AsyncIterator[None]:
        async with open_services(installation) as services:
            app.state.services = services
            yield

    app = Gateway(lifetime)
    issuer = installation.settings.oidc_issuer
    app.state.verifier = (
        TokenVerifier(issuer, installation.settings.oidc_jwks_url) if issuer else None
    )
    add_console(app, installation)
    return app
