"""Runs the code in the docs. `python -m tests.pages` makes their figures again."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_code(page):
    """For each line that ends in `# -> text`, what it prints and that text."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    code = re.sub(
        r"(?m)^(.*?) +# -> (.*)$", lambda m: f"shown.append((str(({m[1]})), {m[2]!r}))", code
    )
    shown = []
    exec(code, {"shown": shown})
    return shown


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in PAGES:
            if ".savefig(" in page.read_text():
                print(page.name, run_code(page))
        for figure in Path().glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "images")
