"""The rendered book, opened in a real browser with no network."""

import os
import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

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


PHONE, DESKTOP = {"width": 390, "height": 800}, {"width": 1280, "height": 800}


@pytest.mark.parametrize("name", PAGES)
def test_mathematics_pictures_and_links(browser, name):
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
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    alts = page.eval_on_selector_all("article img", "images => images.map(image => image.alt)")
    assert all(" " in alt for alt in alts), alts  # by default it is the name of the file
    if name.startswith("notebooks"):
        assert page.locator("article a.download[href$='.ipynb']").count() == 1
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
    assert "E[Y]: 4.782" in page.locator(".figure-caption").first.inner_text()
    page.close()


def test_the_reference_has_every_public_name():
    pages = "".join(path.read_text("utf-8") for path in (BOOK / "book" / "api").glob("*.html"))
    assert not [name for name in fl.__all__ if f'fluidlib.{name}"' not in pages]


def test_search_finds_a_chapter(browser):
    page = browser.new_page()
    page.goto((BOOK / "search.html").as_uri() + "?q=Sylvester")
    page.locator("#search-results").get_by_text("Where is X when Y empties?").first.wait_for()


@pytest.mark.parametrize("name", [name for name in PAGES if name.startswith("notebooks")])
def test_no_table_is_cut_off_on_a_desktop(browser, name):
    page = browser.new_page(viewport=DESKTOP)
    page.goto((BOOK / name).as_uri())
    column = page.locator("article h1").first.bounding_box()["width"]
    widths = [table.bounding_box()["width"] for table in page.locator("table:visible").all()]
    assert max(widths, default=0) <= column
    page.close()
