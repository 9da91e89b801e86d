"""A Sphinx extension that fits each notebook to a page, on which nothing can be run."""

import json
import re
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

_WIDGET = re.compile(r"<(?:Panel|Explorer)\. (.*)>", re.S)
_NEXT = re.compile(r"^Next: \[.*", re.M)  # every page has that link in its footer
_TRY_IT = "**Try it** in the notebook, where the sliders move."


def _plain(caption):
    return re.sub(r"[*$`\\{}]", "", caption.split("**", 2)[-1]).strip()


def _readouts(cell):
    """The settings and the readouts of a widget, which its still picture does not show."""
    for output in cell.get("outputs", []):
        if found := _WIDGET.fullmatch("".join(output.get("data", {}).get("text/plain", ""))):
            return found[1]
    return None


def _for_a_page(cells, name):
    title, rest = "".join(cells[0]["source"]).split("\n", 1)
    cells[0]["source"] = (
        f"{title}\n\n{{download}}`Download this notebook, with its helpers </{name}>`\n{rest}"
    )
    for before, cell in zip([None, *cells], cells, strict=False):
        tags, source = cell["metadata"].get("tags", []), "".join(cell["source"])
        if "solution" in tags:
            prompts = {f"code_prompt_{w}": f"{w.title()} the solution" for w in ("show", "hide")}
            cell["metadata"]["mystnb"] = prompts
        if "caption" in tags:
            before["metadata"]["mystnb"] = {"image": {"alt": _plain(source)}}
            if readouts := _readouts(before):
                source += f" This is a still of a widget, at `{readouts}`."
            cell["source"] = f"```{{container}} chapter-caption\n{source}\n```"
        elif cell["cell_type"] == "markdown":
            cell["source"] = _NEXT.sub("", source).replace("**Try it.**", _TRY_IT)


def _bundle(app, docname, code):
    """A zip file with the notebook and all that it imports or reads, by its path from the root."""
    folder, archive = (
        Path(app.srcdir, "notebooks"),
        Path("build", "downloads", f"{Path(docname).name}.zip"),
    )
    needed = [folder / f"{archive.stem}.ipynb", *sorted(folder.glob("helpers/*.py"))]
    needed += sorted(folder.glob("data/*")) if "data/" in code else []
    Path(app.srcdir, archive.parent).mkdir(parents=True, exist_ok=True)
    with ZipFile(Path(app.srcdir, archive), "w", ZIP_DEFLATED) as bundle:
        for path in needed:
            bundle.write(path, Path(archive.stem, path.relative_to(folder)))
    return archive.as_posix()


def _read(app, docname, source):
    if docname.startswith("notebooks/"):
        notebook = json.loads(source[0])
        _for_a_page(notebook["cells"], _bundle(app, docname, source[0]))
        source[0] = json.dumps(notebook)


def setup(app):
    app.connect("source-read", _read)
    return {"parallel_read_safe": True}
