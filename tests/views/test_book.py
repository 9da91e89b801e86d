"""The rendered book, opened in a real browser with no network."""

import os
import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import pytest

ROOT = Path(__file__).parents[2]
BOOK = ROOT / "build" / "book"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
REQUIRED = bool(os.environ.get("FLUIDLIB_REQUIRE_BROWSER"))
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
PAGES = [
    f"{source.parent.relative_to(ROOT)}/{source.stem}.html"
    for pattern in ("README.md", "book/*.md", "book/*.rst", "docs/*.md", "notebooks/*.ipynb")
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


@pytest.mark.parametrize("name", PAGES)
def test_mathematics_pictures_and_links(browser, name):
    page, remote, missing = browser.new_page(), [], []
    page.route("http*://**", lambda route: (remote.append(route.request.url), route.abort()))
    page.on("requestfailed", lambda request: missing.append(request.url))
    page.goto((BOOK / name).as_uri())
    if formulas := page.locator("article .math").count():
        page.evaluate("MathJax.startup.promise")
        assert page.locator("article .math mjx-container").count() == formulas
    assert not page.locator("mjx-merror, mjx-container [style*='color: red']").count()
    assert "$" not in "".join(page.locator("article p").all_inner_texts())
    assert not remote and not missing
    for link in set(page.eval_on_selector_all("a[href]", "links => links.map(a => a.href)")):
        if (parts := urlsplit(link)).scheme == "file":
            target = Path(url2pathname(parts.path))
            assert target.exists(), link
            assert not parts.fragment or f'id="{unquote(parts.fragment)}"' in target.read_text(
                "utf-8"
            ), link
    page.close()


def test_search_finds_a_chapter(browser):
    page = browser.new_page()
    page.goto((BOOK / "search.html").as_uri() + "?q=Sylvester")
    page.locator("#search-results").get_by_text("Where is X when Y empties?").first.wait_for()
