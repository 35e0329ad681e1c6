"""Makes pages of the files outside this folder, so that links work both here and in the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
LINK = re.compile(r"\]\((?!http|#)([^)#]+)")


def path_in_site(path):
    """From a path in the repository."""
    return OUTSIDE.get(path) or (path[5:] if path.startswith("docs/") else f"source/{path}.md")


def as_page(path):
    """A source file as a listing, or a folder as the listings of its scripts."""
    files = sorted((ROOT / path).glob("*.py")) if (ROOT / path).is_dir() else [ROOT / path]
    listings = (f"## {file.name}\n\n````python\n{file.read_text('utf-8')}````" for file in files)
    return "---\nsearch: {exclude: true}\n---\n" + "\n\n".join([f"# {path}", *listings])


def on_files(files, config):
    linked = set()

    def relinked(page):
        def replace(link):
            linked.add(path := (page.parent / link[1]).resolve().relative_to(ROOT).as_posix())
            return "](" + path_in_site(path)

        return LINK.sub(replace, page.read_text("utf-8"))

    for page in [*(ROOT / name for name in OUTSIDE), *ROOT.glob("docs/*.md")]:
        name = path_in_site(page.relative_to(ROOT).as_posix())
        if (old := files.get_file_from_path(name)) is not None:
            files.remove(old)
        files.append(File.generated(config, name, content=relinked(page)))
    for path in sorted(linked):
        if path_in_site(path).startswith("source/"):
            files.append(File.generated(config, path_in_site(path), content=as_page(path)))
    return files
