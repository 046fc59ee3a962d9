"""Whole emulated boards with stock MicroPython. A second of their time takes about five of ours."""

from contextlib import ExitStack, closing
from functools import cache

import pytest

from tinypmu_sim.pico.board import IMAGE_VARIABLES, find_image
from tinypmu_sim.pico.desk import Desk


@cache
def flashed_memory(image):
    """The flash memory of a new board after `tinypmu flash`, which had a program of its owner's."""
    with closing(Desk(image)) as desk:
        desk.execute("open('main.py', 'w').close()")
        result = desk.flash()
        assert result.returncode == 0, result.stderr
        assert "main_before_1.py" in result.stderr and f"tinypmu monitor {desk.port}" in result.stderr
        return desk.board.read_flash()


@pytest.fixture
def make_desk():
    """With settings, the firmware is installed through the board's RAM; without, by `tinypmu flash`."""

    def make(kind, settings=None):
        image = find_image(kind) or pytest.skip(f"set {IMAGE_VARIABLES[kind]} to a MicroPython .uf2 file")
        desk = stack.enter_context(closing(Desk(image, flashed_memory(image) if settings is None else None)))
        if settings is not None:
            desk.install(settings)
        return desk

    with ExitStack() as stack:
        yield make


@pytest.fixture(params=["pico", "pico2"])
def kind(request):
    return request.param
