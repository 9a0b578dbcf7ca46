"""The operators' web console."""

from fastapi import FastAPI

from ..servers import Site


def add_console(app: FastAPI, site: Site) -> None:
    pass
