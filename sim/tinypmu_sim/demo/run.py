"""Start the boards, read their ports, and estimate until their samples end."""

import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from tinypmu.errors import UserError, print_note
from tinypmu.estimation.state_csv import open_states
from tinypmu.estimators import make_estimator
from tinypmu.links import live_snapshots
from tinypmu.report import Snapshot
from tinypmu_sim.demo import scenario as plan
from tinypmu_sim.demo.score import METHODS, Score
from tinypmu_sim.demo.view import demo_view
from tinypmu_sim.micropython_process import find_micropython
from tinypmu_sim.pretend.world import World
from tinypmu_sim.virtual_board import Pacer, virtual_board

if TYPE_CHECKING:
    from tinypmu.views.web import LivePage

_WAIT_S = 2.0  # costs nothing while every board reports, and spares a busy computer from gaps
_IDLE_S = 0.5
_SETTLING_S = 0.5


def _warm_up(world: World) -> None:
    """Have numba compile everything before the clock starts."""
    rigs = [plan.demo_rig(world, pmu, epoch=10**9, start_s=0.9, seconds=1.5) for pmu in world.site.pmus]
    last = {rig.settings.id_code: rig.run().reports[-1] for rig in rigs}
    for method in METHODS:
        make_estimator(world.site, method, world.grid).update(Snapshot(last[plan.BUSES[0]].time_s, last))


def _introduction(world: World, seconds: float, has_micropython: bool) -> str:
    return (
        f"IEEE 14 for {seconds:g} s, simulated: harmonics, class 0.5 sensors, a grid file 5 % off.\n"
        "Each PMU is a Raspberry Pi's worth of inputs; a Pico has one current group.\n"
        f"PMU {plan.LOSSY_BUS} loses a third of its samples. "
        + (f"PMU {plan.MICROPYTHON_BUS} runs in MicroPython." if has_micropython else "No MicroPython found.")
        + f"\nPMU {plan.HOLDOVER_BUS} loses GPS at {plan.GPS_LOST_AT_S} s. "
        f"Line {world.truth.stages[1].opened} trips at {plan.TRIP_AT_S} s, "
        f"and recloses at {plan.TRIP_AT_S + plan.TRIP_FOR_S} s."
    )


def run_demo(seconds: float, output: Path | None, page: "LivePage | None") -> None:
    world, micropython = plan.demo_world(seconds), find_micropython()
    runtimes = dict.fromkeys(plan.BUSES, "numba") | (
        {plan.MICROPYTHON_BUS: "MicroPython"} if micropython else {}
    )
    estimators = {method: make_estimator(world.site, method, world.grid) for method in METHODS}
    model = estimators["joint"].model
    with ExitStack() as stack:
        states = stack.enter_context(open_states(output, model)) if output else None
        print(_introduction(world, seconds, bool(micropython)), file=sys.stderr)
        _warm_up(world)
        epoch, start_s = divmod(time.time() + _SETTLING_S, 1)
        boards = {
            pmu.id: stack.enter_context(
                virtual_board(
                    plan.demo_rig(world, pmu, int(epoch), start_s, seconds),
                    micropython if pmu.id == plan.MICROPYTHON_BUS else None,
                )
            )
            for pmu in world.site.pmus
        }
        live = stack.enter_context(
            live_snapshots({bus: board.port for bus, board in boards.items()}, _WAIT_S)
        )
        if page:
            print_note(page.start("IEEE 14-bus grid, simulated", live.statistics, model))
        pacer, score = Pacer(list(boards.values())), Score(world, int(epoch))
        pacer.start()
        stack.callback(pacer.stop)
        stack.callback(lambda: print(score.summary()))  # also after Ctrl-C
        show = stack.enter_context(demo_view(score, runtimes))

        for snapshot in live.or_idle(_IDLE_S):
            if snapshot is None and not pacer.is_alive():
                break
            if snapshot is None or snapshot.time_s < epoch:  # boards start in 1970
                continue
            estimates = {method: estimator.update(snapshot) for method, estimator in estimators.items()}
            score.add(snapshot, estimates)
            if states:
                states.write(estimates["joint"])
            if page and score.frames:
                page.add(snapshot, estimates["joint"])
            show()
        if pacer.error:
            raise UserError(f"a virtual board stopped: {pacer.error}") from pacer.error
