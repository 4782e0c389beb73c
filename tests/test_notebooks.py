"""The stored notebooks are fit to publish. `notebooks/run.py` executes them."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LEAKS = re.compile(
    r"(?<![\w.<])/(?:home|Users|root|tmp|var|opt|usr|work|content)/|\b[A-Z]:\\|site-packages"
    r"|\w+://|\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d|\b0x[0-9a-f]{6}"
)
BARE_INSTALL = re.compile(r"""(?:install|\badd\b|\*pip).*[\s"'`]jaxmc(?![\w/.-])""")

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def code_cells(path):
    return [cell for cell in read(path)["cells"] if cell["cell_type"] == "code"]


def outputs(path):
    return [output for cell in code_cells(path) for output in cell["outputs"]]


def test_all_start_with_the_same_silent_setup_cell():
    firsts = [code_cells(path)[0] for path in NOTEBOOKS]
    (setup,) = {"".join(cell["source"]) for cell in firsts}
    assert 'SOURCE = ""' in setup
    assert not any(cell["outputs"] for cell in firsts)


@each_notebook
def test_outputs_come_from_one_clean_run(path):
    counts = [cell["execution_count"] for cell in code_cells(path)]
    assert counts == [*range(1, len(counts) + 1)]
    assert any("image/png" in output.get("data", {}) for output in outputs(path))
    assert not [
        x for x in outputs(path) if x["output_type"] == "error" or x.get("name") == "stderr"
    ]
    assert path.stat().st_size < 300_000


@each_notebook
def test_nothing_tells_of_the_machine(path):
    assert read(path)["metadata"].keys() == {"kernelspec", "language_info"}
    assert not any(cell["metadata"] for cell in read(path)["cells"])
    for output in outputs(path):
        texts = [text for kind, text in output.get("data", {}).items() if kind != "image/png"]
        for text in [output.get("text", ""), *texts]:
            assert not LEAKS.search("".join(text))


@each_notebook
def test_jaxmc_is_never_installed_by_name_or_from_a_made_up_address(path):
    for cell in read(path)["cells"]:
        source = "".join(cell["source"])
        assert not BARE_INSTALL.search(source)
        assert not re.search(r"\w://\S*jaxmc", source)


@each_notebook
def test_only_the_public_api_is_used_and_cited_pages_exist(path):
    source = "\n".join("".join(cell["source"]) for cell in read(path)["cells"])
    assert not re.search(r"jaxmc(\.\w+)*\._[a-z]", source)
    assert all((ROOT / page).exists() for page in re.findall(r"docs/\w+\.md", source))


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (BARE_INSTALL, "%pip install -q jaxmc"),
        (BARE_INSTALL, '!pip install "jaxmc[plot]"'),
        (BARE_INSTALL, 'subprocess.run([*pip, "jaxmc"])'),
        (LEAKS, "File /home/me/model.py"),
        (LEAKS, "Looking in indexes: https://example.org/simple"),
        (LEAKS, "<Legend at 0x7f3a2c1d>"),
    ],
)
def test_the_patterns_catch_what_they_should(pattern, text):
    assert pattern.search(text)
