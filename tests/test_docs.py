"""The README and the manual run, cover the public names, and link only to what exists."""

import inspect
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import didiff
from benchmarks.manual import PAGES, ROOT
from didiff import power
from tests.helpers import python

FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def program(page: Path) -> str:
    """The page's Python blocks, each on the lines that it has in the page, so that tracebacks point there."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in FENCE.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


def prose(page: Path) -> str:
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def parameters(function) -> list[tuple]:
    return [(one.name, one.kind, one.default) for one in inspect.signature(function).parameters.values()]


SLOW_PAGES = {"cones.md", "power.md", "solvers.md", "writing-a-problem.md"}
EXAMPLES = [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES)) for page in PAGES if program(page)]


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    if page.name == "torch.md" and find_spec("torch") is None:
        pytest.skip("needs PyTorch: `make test-torch` runs it")
    # A page gets a new process with JAX's defaults, as a reader's would be: it may set the precision or the devices.
    script = tmp_path / f"{page.stem.replace('-', '_')}_page.py"
    script.write_text(program(page), encoding="utf-8")
    printed = python(script, cwd=tmp_path, JAX_ENABLE_X64="0", MPLBACKEND="agg").stdout
    if shown := re.search(r"^print.*# (\[.*\])$", program(page), re.MULTILINE):  # the first line that it prints
        np.testing.assert_allclose(
            *(np.fromstring(line.strip("[]"), sep=" ") for line in (printed.split("\n")[0], shown[1]))
        )


@pytest.mark.parametrize(("module", "prefix"), [(didiff, "dd"), (power, "power")], ids=["didiff", "power"])
def test_every_public_name_is_in_the_reference(module, prefix):
    listed = set(re.findall(rf"`{prefix}\.(\w+)", prose(ROOT / "docs" / "interface.md")))
    assert listed == set(module.__all__)


def test_the_reference_has_the_true_signatures():
    calls = re.findall(r"`(dd|power)\.(\w+)\((.*?)\)`", prose(ROOT / "docs" / "interface.md"))
    assert calls
    for prefix, name, arguments in calls:
        public = getattr(didiff if prefix == "dd" else power, name)
        true = parameters(public.__init__)[1:] if inspect.isclass(public) else parameters(public)
        assert parameters(eval(f"lambda {arguments}: None")) == true, name


def test_the_reference_has_every_status():
    members = {name for name, value in vars(didiff.Status).items() if isinstance(value, didiff.Status)}
    assert members <= set(re.findall(r"^\| `(\w+)` \|", prose(ROOT / "docs" / "interface.md"), re.MULTILINE))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page():
    assert set(re.findall(r"\(docs/([\w-]+\.md)\)", prose(PAGES[0]))) == {page.name for page in PAGES[1:]}
