"""Every example in the README and the docs runs, and every link leads somewhere."""

import re
import shlex

import matplotlib.pyplot as plt
import pytest

from pepjax.cli.main import main
from tests.examples import ROOT

PAGES = [ROOT / "README.md", ROOT / "results" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:X is rank-deficient", "ignore:'year' is constant")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "__main__"}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in re.findall(r"^\$ pepjax (.*)", code, re.MULTILINE):
            main(shlex.split(line))
    plt.close("all")
    printed = capsys.readouterr().out.split()
    for output in re.findall(r"```\n\n```text\n(.*?)```", text, re.DOTALL):
        assert " ".join(output.split()) in " ".join(printed)
    for target, heading in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert heading in anchors
