"""The examples in the README and the docs run, and print what the page shows."""

import re
from pathlib import Path

import jax
import pytest

from docs import write_api

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_RUNS = ("clocks", "networks", "simulation", "steady-state")
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long_run] * (page.stem in LONG_RUNS), id=page.name)
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples(page, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    update = jax.config.update
    # The number of devices can be set only once in a process.
    monkeypatch.setattr(
        jax.config, "update", lambda name, x: name == "jax_num_cpu_devices" or update(name, x)
    )
    names = {"__name__": "example"}
    with jax.enable_x64('jax_enable_x64", True' in page.read_text()):
        for code, shown in EXAMPLE.findall(page.read_text()):
            exec(code.replace('jax.config.update("jax_enable_x64", True)', ""), names)
            printed = capsys.readouterr().out
            assert not shown or printed == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_api_reference_is_current():
    assert write_api.PAGE.read_text(encoding="utf-8") == write_api.render()
