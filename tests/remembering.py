"""Look-ups that a service makes once, but that each test would make again."""

import sys
from functools import cache
from importlib.metadata import entry_points
from types import SimpleNamespace

import asyncpg
import fastapi.routing

from creditnotes.workers.refunds import provider_accounts

_FIRST_USER_OID = 16384
_introspect = asyncpg.Connection._introspect_types
_built_in_types = {}


def remember_look_ups():
    asyncpg.Connection._introspect_types = _introspect_once
    provider_accounts.entry_points = lambda group: _entry_points(group, tuple(sys.path))
    # Each new app takes half a second to build the serializers of its routes.
    fastapi.routing.create_model_field = cache(fastapi.routing.create_model_field)


async def _introspect_once(connection, oids, timeout):
    """Each new connection asks what `bigint[]` is, which took a quarter of PostgreSQL's time."""
    if types := _built_in_types.get(frozenset(oids)):
        return types, SimpleNamespace(name="remembered")
    types, statement = await _introspect(connection, oids, timeout)
    if max(oids) < _FIRST_USER_OID:
        _built_in_types[frozenset(oids)] = types
    return types, statement


@cache
def _entry_points(group, _path):
    return entry_points(group=group)
