import re

import pytest

from tests.docs.samples import FENCE, PAGES, ROOT, name_of


def prose(page):
    return FENCE.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link as written, with the file and the anchor that it names."""
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


def broken_links(page):
    return [
        link
        for link, target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_relative_link_leads_somewhere(page):
    assert broken_links(page) == []


def test_a_missing_file_and_a_missing_heading_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# `A` b\n[1](#a-b) [2](page.md#a-b) [3](#c) [4](no.md)\n```sh\n# c\n```\n")
    assert broken_links(page) == ["#c", "no.md"]


def test_the_readme_leads_to_every_page():
    assert set(ROOT.glob("docs/*.md")) <= {target for _, target, _ in links(ROOT / "README.md")}


def test_the_architecture_page_matches_the_folders():
    package, page = ROOT / "core/pitfeed", (ROOT / "docs/architecture.md").read_text()
    folders = {f"{path.parent.relative_to(package)}/" for path in package.glob("*/**/__init__.py")}
    table = page.partition("## Folders")[2].partition("`plugins/`")[0]
    assert set(re.findall(r"`([\w/]+/)`", table)) == folders
    files = re.findall(r"`(\w+/[\w/]+\.pyx?)`", page)
    assert files and [each for each in files if not (package / each).exists()] == []
