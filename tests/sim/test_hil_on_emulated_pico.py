"""The path to a real board, on a whole emulated Pico. It takes minutes."""

import os
from contextlib import closing
from pathlib import Path

import pytest

from support import TINYPMU
from tinypmu.c37118 import DataFrame, Decoder

IMAGE = os.environ.get("TINYPMU_PICO_IMAGE")


@pytest.mark.skipif(not IMAGE, reason="set TINYPMU_PICO_IMAGE to a MicroPython image for the RP2040")
def test_a_streaming_board_passes_and_then_streams_again():
    from tinypmu_sim.pico.board import EmulatedPico

    with closing(EmulatedPico(Path(IMAGE))) as pico:
        pico.run(1.0)
        port = pico.open_terminal()
        for command in ("flash", "hil"):
            result = pico.run_command([*TINYPMU, command, port])
            print(result.stdout)
            assert result.returncode == 0, result.stderr
        pico.usb.from_board.clear()
        pico.run(3.0, until=lambda: len(pico.usb.from_board) > 1500)
        assert any(isinstance(event, DataFrame) for event in Decoder().feed(bytes(pico.usb.from_board)))
