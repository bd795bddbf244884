"""Redraw the pictures of docs/plots.md, by running the code on that page."""

import os
import re
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    """Save each display that the page shows, under the name of its variable."""
    matplotlib.use("Agg")
    page, names = (DOCS / "plots.md").read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # The page saves a file of its own.
        for block in re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL):
            exec(block, names)
        os.chdir(DOCS)
    for name in re.findall(r"\(images/(\w+)\.png\)", page):
        path = DOCS / "images" / f"{name}.png"
        names[name].figure_.savefig(path, dpi=120)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
