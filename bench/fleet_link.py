"""A link on loopback with a rate each way and a round trip. It needs no root."""

import asyncio
import contextlib
import socket
import threading
import time

PIECE_SECONDS = 0.004  # of the wire, that are delivered together
BUFFER_SECONDS = 0.05  # that may wait for the wire, as in a router; the sender's socket holds the rest


class Direction:
    """One way of a link, which all its connections share."""

    def __init__(self, mbit, delay):
        self.rate, self.delay, self.free_at = mbit * 1e6 / 8, delay, 0.0

    async def carry(self, reader, writer):
        on_the_way = asyncio.Queue()
        delivering = asyncio.create_task(self._deliver(on_the_way, writer))
        with contextlib.suppress(OSError):
            while data := await reader.read(int(min(max(self.rate * PIECE_SECONDS, 1500), 2**18))):
                self.free_at = max(self.free_at, time.monotonic()) + len(data) / self.rate
                on_the_way.put_nowait((self.free_at + self.delay, data))
                await asyncio.sleep(self.free_at - BUFFER_SECONDS - time.monotonic())
        on_the_way.put_nowait((0.0, b""))
        await delivering

    async def _deliver(self, on_the_way, writer):
        with contextlib.suppress(OSError):
            while (piece := await on_the_way.get())[1]:
                await asyncio.sleep(piece[0] - time.monotonic())
                writer.write(piece[1])
                await writer.drain()
        writer.close()


class Links:
    """Any number of links, on one thread."""

    def __init__(self):
        self._loop, self._servers = asyncio.new_event_loop(), []
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def add(self, machine, target):
        """Returns an address that leads to `target` over the link of this machine of a fleet."""
        up = Direction(machine.mbit_up or machine.mbit, machine.round_trip / 2)
        down = Direction(machine.mbit_down or machine.mbit, machine.round_trip / 2)
        host, port = target.rsplit(":", 1)

        async def connect(near_reader, near_writer):
            try:
                far_reader, far_writer = await asyncio.open_connection(host, int(port))
            except OSError:
                return near_writer.close()
            return await asyncio.gather(
                up.carry(near_reader, far_writer), down.carry(far_reader, near_writer)
            )

        start = asyncio.start_server(connect, "127.0.0.1", 0, family=socket.AF_INET)
        self._servers.append(asyncio.run_coroutine_threadsafe(start, self._loop).result())
        return f"127.0.0.1:{self._servers[-1].sockets[0].getsockname()[1]}"

    def close(self):
        for server in self._servers:
            self._loop.call_soon_threadsafe(server.close)
