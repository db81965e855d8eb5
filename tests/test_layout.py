"""The package is laid out as docs/architecture.md says."""

import ast
import collections
import re

from tests.examples import ROOT

PACKAGE = ROOT / "pepjax"
SOURCES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def test_no_class_name_has_two_meanings():
    names = collections.Counter(
        node.name.lstrip("_")
        for tree in SOURCES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_page_names_only_files_and_classes_that_exist():
    quoted = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "architecture.md").read_text())
    paths = [each for each in quoted if re.fullmatch(r"[\w/]+(\.py|/)", each)]
    assert len(paths) > 40
    assert [
        each for each in paths if not (any(PACKAGE.rglob(each)) or (ROOT / each).exists())
    ] == []

    words = set(re.findall(r"\w+", "".join(path.read_text() for path in SOURCES)))
    names = [each for each in quoted if re.fullmatch(r"[A-Z]\w+(\.\w+)?", each)]
    assert [each for each in names if not words.issuperset(each.split("."))] == []


def test_every_part_of_the_package_is_on_the_page():
    page = (ROOT / "docs" / "architecture.md").read_text()
    parts = {path.relative_to(PACKAGE).parts[0] for path in SOURCES} - {
        "__init__.py",
        "__main__.py",
    }
    assert sorted(part for part in parts if f"`{part}" not in page) == []
