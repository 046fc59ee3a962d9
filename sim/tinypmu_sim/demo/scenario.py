"""The IEEE 14-bus grid in the field, the six PMUs that watch it, and what goes wrong each minute."""

from tinypmu.site import Pmu
from tinypmu_sim.pretend.events import Event
from tinypmu_sim.pretend.world import World
from tinypmu_sim.rig import Rig

BUSES = (2, 4, 6, 7, 9, 13)
"""A PMU's ID code is the number of its bus."""
MICROPYTHON_BUS, LOSSY_BUS, HOLDOVER_BUS = 7, 4, 9
GPS_LOST_AT_S, GPS_LOST_FOR_S = 5, 30
TRIP_AT_S, TRIP_FOR_S = 9, 16
_EVERY_S = 60


def demo_world(seconds: float) -> World:
    each_minute = [("gps-loss", GPS_LOST_AT_S, GPS_LOST_FOR_S), ("trip", TRIP_AT_S, TRIP_FOR_S)]
    events = [
        Event(kind, minute_s + start_s, length_s)
        for minute_s in range(0, int(seconds) + 2, _EVERY_S)
        for kind, start_s, length_s in each_minute
    ]
    return World("case14", events, list(map(str, BUSES)), without_gps=HOLDOVER_BUS)


def demo_rig(world: World, pmu: Pmu, epoch: int, start_s: float, seconds: float) -> Rig:
    return world.rig(pmu, epoch, start_s, seconds, loss=1 / 3 if pmu.id == LOSSY_BUS else 0)
