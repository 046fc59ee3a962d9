"""A world at the pace of the wall clock, as a commanded C37.118 server."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

from tinypmu.c37118 import Command, encode_header
from tinypmu.errors import print_note
from tinypmu.gateway.server import Server
from tinypmu_sim.pretend.stream import LEAD_IN_S, Stream
from tinypmu_sim.pretend.world import World
from tinypmu_sim.rig import EPOCH

_BLOCK_S = 0.1
_DELAY_S = 0.04  # from a report's instant to its frame, as a class P window needs
_BEHIND_S = 2.0
_PARTING_S = 0.2


class _Server(Server):
    def obey(self, client: Any, command: int) -> None:
        if command == Command.SEND_HEADER:
            return client.send(encode_header(self._stream_id, "tinypmu, simulated", time.time()))
        super().obey(client, command)


def serve(world: World, seconds: float, host: str, port: int, on_listening: Callable[[int], None]) -> None:
    """`on_listening` is given the port, just before the first report."""
    # The first report's date must be chosen before the boards have run up to it, so time one board's run.
    lead_in_s = min(_lead_in_cost_s(world) for _ in ("compiling", "compiled")) * len(world.site.pmus)
    stream = Stream(world, math.ceil(time.time() + lead_in_s), seconds, _BLOCK_S)
    asyncio.run(_broadcast(stream, host, port, on_listening))


def _lead_in_cost_s(world: World) -> float:
    began_s = time.monotonic()
    world.rig(world.site.pmus[0], EPOCH, 0.5, LEAD_IN_S).run()
    return time.monotonic() - began_s


async def _broadcast(stream: Stream, host: str, port: int, on_listening: Callable[[int], None]) -> None:
    server, is_behind = _Server(stream, stream.stream_id, print_note), False
    async with server.listening(host, port) as bound:
        on_listening(bound)
        for snapshot in stream.snapshots():
            early_s = snapshot.time_s + _DELAY_S - time.time()
            if early_s < -_BEHIND_S and not is_behind:
                is_behind = True
                print_note("this computer falls behind, so frames come late; use a smaller grid, or -o")
            await asyncio.sleep(max(early_s, 0))
            server.broadcast(snapshot)
        await asyncio.sleep(_PARTING_S)
