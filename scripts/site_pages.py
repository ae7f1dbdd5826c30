"""A MkDocs hook that adds the pages of the repository's root to the site, with the README as its home page."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "CREDITS.md": "CREDITS.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, place in PAGES.items():
        text = (ROOT / name).read_text(encoding="utf-8")
        files.append(File.generated(config, place, content=text.replace("](docs/", "](")))
        # What such a page links to outside docs/, such as a licence, is carried along.
        for target in re.findall(r"\]\((?!docs/|https?:|#)([^)#]+)", text):
            if target not in PAGES and target not in files.src_uris:
                files.append(File.generated(config, target, abs_src_path=str(ROOT / target)))
    return files
