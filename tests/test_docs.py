"""The manual's code runs and prints what the manual shows, and its links lead somewhere."""

import re

import pytest

from docs.regenerate import PAGES, ROOT, with_fresh_output

NUMBER = r"(?<![\w\]])-?\d[\d,]*(?:\.\d+)?(?:e[+-]?\d+)?"


def has_code(page):
    return re.search(r"^```(python|output)", page.read_text(encoding="utf-8"), re.MULTILINE)


def words_and_numbers(text):
    """Without how a solution was found, which depends on the Ipopt in use."""
    shown = re.sub(r"(?m)^  solver .*", "", "".join(re.findall(r"```output\n(.*?)```", text, re.DOTALL)))
    return re.sub(NUMBER, "#", shown).split(), [float(n.replace(",", "")) for n in re.findall(NUMBER, shown)]


def prose(page):
    return re.sub(
        r"^```.*?^```|`[^`\n]*`",
        lambda m: "" if "\n" in m[0] else m[0].replace("](", ""),
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL | re.MULTILINE,
    )


def label(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=label)
def test_code_runs(page, tmp_path):
    words, numbers = words_and_numbers(with_fresh_output(page, tmp_path))
    shown_words, shown_numbers = words_and_numbers(page.read_text(encoding="utf-8"))
    assert words == shown_words, "Run python docs/regenerate.py"
    assert numbers == pytest.approx(shown_numbers, rel=0.02), "Run python docs/regenerate.py"


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_page_is_in_the_index():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [label(page) for page in PAGES[1:] if f"({label(page)})" not in readme] == []
