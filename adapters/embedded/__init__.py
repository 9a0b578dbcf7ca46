"""Real PostgreSQL and Redis servers that run for as long as some program uses them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .errors import EmbeddedError
from .folders import lasting_folder, temporary_folder
from .lease import Lease
from .postgres import Postgres
from .redis import Redis
from .server import Server

__all__ = ["EmbeddedError", "Servers", "embedded_servers"]


@dataclass(frozen=True)
class Servers:
    database_url: str | None
    redis_url: str | None


@contextmanager
def embedded_servers(
    data_dir: Path | None = None,
    *,
    temporary: bool = False,
    postgres: bool = True,
    redis: bool = True,
    notify: Callable[[str], None] = lambda text: None,
) -> Iterator[Servers]:
    """Start the servers of `data_dir`, or join them if they are running.

    `data_dir` defaults to the user's data directory; `temporary` replaces it with a throwaway
    folder. `notify` receives progress lines meant for people.
    """
    wanted: list[Server] = [Postgres()] if postgres else []
    if redis:
        wanted.append(Redis())
    with ExitStack() as stack:
        leases: dict[str, Lease] = {}
        try:
            # Start all before waiting for any, so that they come up side by side.
            for server in wanted:
                name = server.name
                folder = temporary_folder(name) if temporary else lasting_folder(data_dir, name)
                leases[name] = stack.enter_context(Lease(server, folder, notify))
                leases[name].start_unless_running()
            urls = {name: lease.url_when_ready() for name, lease in leases.items()}
        except OSError as error:
            raise EmbeddedError(
                f"Cannot start the embedded servers: {error}. Make that path usable, choose "
                "another data directory, or configure your own PostgreSQL and Redis."
            ) from error
        yield Servers(urls.get(Postgres.name), urls.get(Redis.name))
