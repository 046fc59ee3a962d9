"""The manual's examples run as printed, in a folder where the tutorial has run.

A line whose comment says what it needs, or that it takes minutes, only has its options checked.
"""

import csv
import os
import re
import shlex
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
import typer

from stream_support import free_port
from support import ROOT
from tinypmu.cli import _build_app
from tinypmu.firmware.settings_file import load_settings
from tinypmu.site import load_site

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
NOT_RUN = re.compile(r"#.*\b(needs|minutes?|until Ctrl-C)\b")
ELSEWHERE = re.compile(r"/dev/|://(?!127\.0\.0\.1)|0\.0\.0\.0|tinypmu flash(?! --check)")
COMMAND = re.compile(r"^(?:\S*/)?tinypmu (.*?)(?: +[&>|#].*)?$", re.MULTILINE)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def each_page(test):
    return pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)(test)


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        command, cwd=folder, env=os.environ | {"PATH": path}, text=True, start_new_session=True, **options
    ) as process:
        try:
            output, _ = process.communicate(timeout=300)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, f"{command[-1]}\n{output[-3000:]}"
    return output


def run_examples(page, folder):
    """Only the ports change, to free ones, and only tinypmu's own commands run outside the tutorial."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if not NOT_RUN.search(line)]
    if page != TUTORIAL:
        lines = [line for line in lines if line.startswith("tinypmu ")]
    assert not ELSEWHERE.search("\n".join(lines)), f"{page.name}: say what that example needs"
    stream, relay = free_port(), free_port()
    script = "\n".join(lines).replace(":4712", f":{stream}").replace("--listen 4714", f"--listen {relay}")
    script = re.sub(r"^tinypmu simulate(?!.* -o )", rf"\g<0> --listen {stream}", script, flags=re.MULTILINE)
    output = run(["bash", "-ec", script.replace("--web ", "--web-listen 0 ")], folder)
    for block in blocks(page, "python"):
        compile(block, page.name, "exec")
        if not NOT_RUN.search(block):
            assert not ELSEWHERE.search(block), f"{page.name}: say what that example needs"
            output += run([sys.executable, "-c", block], folder)
    return output


def test_the_tutorial_runs_to_its_end_and_then_every_other_example(tmp_path):
    output = run_examples(TUTORIAL, tmp_path)
    sags = re.findall(r",(\d),sag,VB,([\d.]+),%", output)
    pmu, percent = min(sags, key=lambda sag: float(sag[1]))
    assert pmu == "1" and float(percent) == pytest.approx(60, abs=3)
    assert ",angle_jump," in output and "branch 8-9 is open" in output
    *_, last = csv.DictReader((tmp_path / "states.csv").read_text().splitlines())
    assert last["bus"] == "9" and set(last["flag"].split()) == {"unchecked", "open:8-9"}
    for name in ("grid.png", "sag.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")

    for page in PAGES:
        if page != TUTORIAL:
            run_examples(page, tmp_path)


def test_every_command_shown_has_the_options_shown():
    commands = typer.main.get_command(_build_app()).commands
    shown = [line for page in PAGES for block in blocks(page, "sh") for line in COMMAND.findall(block)]
    assert {line.split()[0] for line in shown} >= set(commands) - {"bench", "build", "run"}
    for line in shown:
        name, *arguments = shlex.split(line)
        commands[name].make_context(name, arguments)


def test_every_site_and_settings_file_shown_loads(tmp_path):
    shown = [block for page in PAGES for block in blocks(page, "toml")]
    assert len(shown) >= 5
    for block in shown:
        (tmp_path / "shown.toml").write_text(block)
        if "pmu" in tomllib.loads(block):
            assert load_site(tmp_path / "shown.toml").pmus
        else:
            load_settings(tmp_path / "shown.toml").settings()


@each_page
def test_links_lead_to_pages_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!\w+://)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\((docs/[^)#]*\.md)", PAGES[0].read_text())
    assert {ROOT / each for each in linked} == set(PAGES[1:])
