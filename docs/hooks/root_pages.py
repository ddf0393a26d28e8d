"""A MkDocs hook that puts the README and CONTRIBUTING.md on the site, and keeps their links working."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]

# Where each file of the repository's root stands on the site.
PLACES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "LICENSE": "licence.txt"}

_TARGET = re.compile(r'(?P<opening>\]\(|src=")(?:docs/|\.\./)?(?P<name>[\w.-]+)')


def on_files(files: Files, config: Any) -> Files:
    for name, place in PLACES.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository. On the site, the root's files and the manual share a folder."""
    return _TARGET.sub(lambda link: link["opening"] + PLACES.get(link["name"], link["name"]), markdown)
