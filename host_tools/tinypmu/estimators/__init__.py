"""State estimators behind one interface."""

import importlib
import inspect
import math
from typing import Any

from tinypmu.errors import UserError, did_you_mean
from tinypmu.estimators.interface import Estimate, Estimator
from tinypmu.estimators.measurements import MeasurementModel
from tinypmu.grid import Grid, load_grid
from tinypmu.site import METHODS, Site

__all__ = ["METHODS", "Estimate", "Estimator", "make_estimator"]

# The module that holds each method's class, imported only when the method is asked for.
_MODULES = {
    "joint": "joint.filter",
    "wls": "wls",
    "am": "yang.am",
    "pkf": "yang.pkf",
    "sase": "sase.filter",
    "dkf": "dkf.filter",
    "hybrid": "hybrid.stages",
}


def make_estimator(site: Site, method: str = "joint", grid: Grid | None = None, **settings: Any) -> Estimator:
    """`grid` and `settings` replace the site's own grid and the entries of its table for the method."""
    if method not in METHODS:
        raise UserError(f"there is no method {method!r}; {did_you_mean(method, METHODS)}")
    if grid is None:
        if site.grid is None:
            raise UserError(f'{site.path} names no grid; add a first line such as grid = "case14"')
        grid = load_grid(site.grid)
    kind = getattr(importlib.import_module(f"{__name__}.{_MODULES[method]}"), method.capitalize())
    table = site.options.get(method, {})
    _check_settings(f"{site.path}: [{method}]", table, kind)
    return kind(MeasurementModel(site, grid), **table | settings)


def _check_settings(place: str, table: dict[str, Any], kind: type) -> None:
    """A setting must exist and be of its default's type. No method has a use for a negative number."""
    defaults = {name: each.default for name, each in list(inspect.signature(kind).parameters.items())[1:]}
    for name, value in table.items():
        if name not in defaults:
            raise UserError(f"{place}: unknown key {name!r}; {did_you_mean(name, defaults)}")
        expected = type(defaults[name])
        if expected in (bool, str):
            fits, wanted = (
                type(value) is expected,
                "true or false" if expected is bool else "a word in quotes",
            )
        elif expected is int:
            fits, wanted = type(value) is int and value >= 0, "a whole number, not negative"
        else:
            fits, wanted = type(value) in (int, float) and 0 <= value < math.inf, "a number, not negative"
        if not fits:
            raise UserError(f"{place}: {name} is {value!r}; give {wanted}")
