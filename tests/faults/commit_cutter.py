"""A proxy in front of PostgreSQL that can cut a connection during its COMMIT."""

import asyncio
from collections import deque
from contextlib import suppress

_COMMIT = b"Q\x00\x00\x00\x0cCOMMIT;\x00"


class CommitCutter:
    def __init__(self, server_socket):
        self.cuts = 0
        # For each coming COMMIT to cut: whether the server gets it first.
        self.orders = deque()
        self._server_socket = server_socket

    async def serve(self, from_worker, to_worker):
        try:
            from_server, to_server = await asyncio.open_unix_connection(self._server_socket)
        except OSError:
            to_worker.close()
            return
        # asyncio logs an error for each handler that is cancelled when the run ends.
        with suppress(asyncio.CancelledError):
            await asyncio.gather(
                self._pass_on(from_server, to_worker),
                self._pass_on(from_worker, to_server, sender=to_worker),
            )

    async def _pass_on(self, reader, writer, sender=None):
        with suppress(OSError):
            while data := await reader.read(1 << 18):
                if sender and data == _COMMIT and self.orders:
                    self.cuts += 1
                    sender.transport.abort()
                    if self.orders.popleft():
                        writer.write(data)
                    break
                writer.write(data)
                await writer.drain()
        writer.close()
