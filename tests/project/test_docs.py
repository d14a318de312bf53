"""The README and the manual run as they are written."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import slow, slow_except

import jaxqn

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run_python(*arguments):
    command = [sys.executable, "-W", "error::RuntimeWarning", *arguments]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@slow_except("README.md")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_python_blocks(page):
    run_python("-c", code_of(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_and_status_is_documented():
    api, tolerances = ((ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("api", "tolerances"))
    assert [name for name in jaxqn.__all__ if f"`{name}" not in api] == []
    assert [status for status in jaxqn.Status if status.name not in tolerances] == []


@slow
@pytest.mark.optimised
def test_the_demonstration():
    output = run_python("-m", "jaxqn")
    assert output.count("SUCCESS") == 5 and "1000 SUCCESS" in output
