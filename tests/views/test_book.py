"""The rendered book, opened in a real browser with no network."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname
from zipfile import ZipFile

import pytest

import fluidlib as fl

ROOT = Path(__file__).parents[2]
BOOK = ROOT / "build" / "book"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
REQUIRED = bool(os.environ.get("FLUIDLIB_REQUIRE_BROWSER"))
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
PAGES = [
    f"{source.parent.relative_to(ROOT)}/{source.stem}.html"
    for pattern in ("README.md", "book/*.md", "book/**/*.rst", "docs/*.md", "notebooks/*.ipynb")
    for source in sorted(ROOT.glob(pattern))
]

pytestmark = pytest.mark.skipif(
    not REQUIRED and not (CHROMIUM and BOOK.exists()), reason="it needs Chromium and `make book`"
)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield opened
        opened.close()


PHONE, DESKTOP = {"width": 360, "height": 800}, {"width": 1280, "height": 800}

# What reaches past the screen, with nothing around it that scrolls.
CLIPPED = """() => [...document.querySelectorAll("article *")].filter(one => {
    const right = element => element.getBoundingClientRect().right;
    if (right(one) <= innerWidth + 1 || one.closest("mjx-assistive-mml")) return false;
    for (let box = one.parentElement; box.tagName != "ARTICLE"; box = box.parentElement)
        if (getComputedStyle(box).overflowX == "auto" && right(box) <= innerWidth + 1) return false;
    return true;
}).map(one => one.outerHTML.slice(0, 80))"""
# Text whose contrast with what is behind it is below 3, as WCAG reckons it.
FAINT = """() => [...document.querySelectorAll("article *")].filter(one => {
    const hasText = [...one.childNodes].some(node => node.nodeType == 3 && node.data.trim());
    const shows = one.checkVisibility({opacityProperty: true, visibilityProperty: true});
    if (!hasText || !shows) return false;
    const parts = color => color.match(/[\\d.]+/g).map(Number);
    const light = ([r, g, b]) => [r, g, b].reduce(
        (sum, v, k) => sum + [0.2126, 0.7152, 0.0722][k] * (v / 255) ** 2.2, 0.05);
    let box = one;
    while (box.parentElement && parts(getComputedStyle(box).backgroundColor)[3] < 0.5)
        box = box.parentElement;
    const ratio = light(parts(getComputedStyle(one).color))
        / light(parts(getComputedStyle(box).backgroundColor));
    return Math.max(ratio, 1 / ratio) < 3;
}).map(one => one.outerHTML.slice(0, 80))"""


@pytest.mark.parametrize("name", PAGES)
def test_each_page_can_be_read_on_a_phone_and_in_the_dark(browser, name):
    page, remote, missing = browser.new_page(viewport=PHONE), [], []
    page.route("http*://**", lambda route: (remote.append(route.request.url), route.abort()))
    page.on("requestfailed", lambda request: missing.append(request.url))
    page.goto((BOOK / name).as_uri())
    if formulas := page.locator("article .math").count():
        page.evaluate("MathJax.startup.promise")
        assert page.locator("article .math mjx-container").count() == formulas
    assert not page.locator("mjx-merror, mjx-container [style*='color: red']").count()
    assert "$" not in "".join(page.locator("article p").all_inner_texts())
    assert not remote and not missing
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.evaluate(CLIPPED) == []
    for mode in ("light", "dark"):
        page.evaluate("mode => document.documentElement.dataset.theme = mode", mode)
        assert page.evaluate(FAINT) == [], mode
    page.set_viewport_size(DESKTOP)
    column = page.locator("article h1").first.bounding_box()["width"]
    tables = page.locator("table:visible").all() if name.startswith("notebooks") else []
    assert all(table.bounding_box()["width"] <= column for table in tables)
    alts = page.eval_on_selector_all("article img", "images => images.map(image => image.alt)")
    assert all(" " in alt for alt in alts), alts  # by default it is the name of the file
    if name.startswith("notebooks"):
        assert page.locator("article a.download[href$='.zip']").count() == 1
    for link in set(page.eval_on_selector_all("a[href]", "links => links.map(a => a.href)")):
        if (parts := urlsplit(link)).scheme == "file":
            target = Path(url2pathname(parts.path))
            assert target.exists(), link
            assert not parts.fragment or f'id="{unquote(parts.fragment)}"' in target.read_text(
                "utf-8"
            ), link
    page.close()


@pytest.mark.parametrize("viewport", [PHONE, DESKTOP], ids=["phone", "desktop"])
def test_the_menu_button(browser, viewport):
    from playwright.sync_api import expect

    page = browser.new_page(viewport=viewport)
    page.goto((BOOK / "notebooks/01_model.html").as_uri())
    link = page.locator(".bd-sidebar-primary").get_by_text("7. Your own model")
    is_phone = viewport is PHONE
    (expect(link).not_to_be_in_viewport if is_phone else expect(link).to_be_in_viewport)()
    page.locator(".primary-toggle").click()
    (expect(link).to_be_in_viewport if is_phone else expect(link).not_to_be_in_viewport)()
    page.close()


def test_a_still_has_its_readouts(browser):
    page = browser.new_page()
    page.goto((BOOK / "notebooks/11_explorer.html").as_uri())
    assert "E[Y]: 4.782" in page.locator(".chapter-caption").first.inner_text()
    page.close()


def test_the_reference_has_every_public_name():
    pages = "".join(path.read_text("utf-8") for path in (BOOK / "book" / "api").glob("*.html"))
    assert not [name for name in fl.__all__ if f'fluidlib.{name}"' not in pages]


def test_search_finds_a_chapter(browser):
    page = browser.new_page()
    page.goto((BOOK / "search.html").as_uri() + "?q=Sylvester")
    page.locator("#search-results").get_by_text("Where is X when Y empties?").first.wait_for()


def test_search_puts_the_chapter_on_a_word_first(browser):
    page = browser.new_page()
    page.goto((BOOK / "search.html").as_uri() + "?q=delay")
    assert "how long does it wait?" in page.locator("#search-results li a").first.inner_text()


def test_the_drawer_of_contents_closes_on_a_choice(browser):
    from playwright.sync_api import expect

    page = browser.new_page(viewport=PHONE)
    page.goto((BOOK / "notebooks/03_first_return.html").as_uri())
    page.locator(".secondary-toggle").click()
    link = page.locator("dialog[open]").get_by_text("Exercises")
    link.click()
    expect(page.locator("dialog[open]")).to_have_count(0)
    expect(page.locator("article h2", has_text="Exercises")).to_be_in_viewport()


def test_a_downloaded_chapter_has_all_that_it_needs(tmp_path):
    """The first cell of each has its imports, and reads its data."""
    scripts = []
    for archive in BOOK.glob("_downloads/*/*.zip"):
        with ZipFile(archive) as bundle:
            bundle.extractall(tmp_path)
        cells = json.loads((tmp_path / archive.stem / f"{archive.stem}.ipynb").read_text("utf-8"))[
            "cells"
        ]
        lines = next(cell["source"] for cell in cells if cell["cell_type"] == "code")
        first = "".join(line for line in lines if "import " in line or "read_csv" in line)
        scripts.append(
            f"os.chdir({str(tmp_path / archive.stem)!r})\nsys.path[0] = os.getcwd()\n{first}\n"
        )
        assert (tmp_path / archive.stem / "helpers/output.py").exists()
    assert len(scripts) == len(list(ROOT.glob("notebooks/*.ipynb")))
    subprocess.run([sys.executable, "-c", "import os, sys\n" + "".join(scripts)], check=True)
