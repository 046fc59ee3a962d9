"""One run of `tinypmu conform`: progress, the table and the page."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from rich.console import Console

from tinypmu.errors import UserError
from tinypmu_edge.settings import Settings
from tinypmu_sim.conformance import report, suite
from tinypmu_sim.conformance.baselines import BASELINES, has_reference_model, reference_model
from tinypmu_sim.conformance.bench import Bench
from tinypmu_sim.papers import print_table


@contextmanager
def _progress() -> Iterator[Callable[[str], None]]:
    if not sys.stderr.isatty():
        yield lambda text: print(text, file=sys.stderr, flush=True)
        return
    with Console(stderr=True).status("starting") as status:
        yield status.update


def _describe(conditions: dict) -> str:
    bits, loss, burst = conditions["bits"], conditions["loss"], conditions["burst"]
    parts = [f"{bits:g} effective bits" if bits else "ideal converter"]
    parts += [f"{loss:.0%} of samples lost" + f" in bursts of {burst}" * (burst > 1)] * (loss > 0)
    return ", ".join(parts + ["a quick subset"] * conditions["quick"])


def _publish(
    failures: list[str], title: str, rows: list[list[str]], columns: report.Columns | None, page: Path | None
) -> None:
    opening = report.verdict(failures)
    print(opening)
    print_table(title, rows[0], rows[1:])
    print(f"\n{report.DISCLAIMER}")
    if page:
        page.write_text(report.html_page(opening, title, rows, columns), "utf-8")
        print(f"wrote {page}", file=sys.stderr)


def conform_one(
    settings: Settings, conditions: dict, port: str | None, baselines: bool, page: Path | None
) -> list[str]:
    """Return the PMU's failures."""
    benches = {"tinypmu": Bench(settings, **conditions)}
    for name, measure in BASELINES.items() if baselines else []:
        if measure is not reference_model or has_reference_model(settings):
            benches[name] = replace(benches["tinypmu"], measure=measure)
    columns: report.Columns = {name: [] for name in benches}
    with ExitStack() as stack:
        if port:
            from tinypmu_sim.hil import open_device

            device = stack.enter_context(open_device(port))
            if (wiring := device.wiring()) != settings.wiring:
                raise UserError(f"{device.name} is flashed for {wiring}; add --wiring {wiring}")
            benches["tinypmu"].measure = device.measure
        show = stack.enter_context(_progress())
        for name, bench in benches.items():
            tests = suite.tests_for(bench, streaming=name == "tinypmu" and not port)
            for number, test in enumerate(tests, start=1):
                show(f"{name}: {test.__name__.replace('_', ' ')} ({number} of {len(tests)})")
                columns[name] += test(replace(bench))
    title = (
        f"Class {settings.pmu_class}, {settings.wiring}, {settings.nominal_hz} Hz, "
        f"{settings.sample_rate_hz:g} samples/s, {settings.report_rate} reports/s; {_describe(conditions)}"
        + f"; on {port}, without latency"
        * bool(port)
    )
    failures = [f"{each.test} ({each.quantity})" for each in columns["tinypmu"] if not each.passed]
    _publish(failures, f"{title}. Worst errors:", report.table(columns), columns, page)
    return failures


def conform_all(conditions: dict, page: Path | None, wiring: str = "three-phase") -> list[str]:
    configurations, results = suite.every_configuration(wiring), []
    with _progress() as show:
        for findings in suite.run_in_parallel(configurations, conditions):
            results.append(findings)
            show(f"{len(results)} of {len(configurations)} configurations")
    title = f"Worst error as % of its limit, by class and sample rate; {wiring}, {_describe(conditions)}:"
    failures = list(dict.fromkeys(each.test for findings in results for each in findings if not each.passed))
    _publish(failures, title, report.overview(configurations, results), None, page)
    return failures
