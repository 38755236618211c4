"""Redraws docs/images from the pages' code and the examples: make pictures.

A page's figures take the names of the pictures that it shows, in order, and an example's figure
takes the example's name. Arguments select some of the files.
"""

import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs" / "images"
DOTS_PER_INCH, COLOURS = 100, 64  # which keep a picture to a few tens of kilobytes


def save(names):
    for name, number in zip(names, plt.get_fignums(), strict=True):
        buffer = io.BytesIO()
        plt.figure(number).savefig(buffer, dpi=DOTS_PER_INCH, bbox_inches="tight")
        image = Image.open(buffer).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
        image.save(IMAGES / f"{name}.png", optimize=True)
    plt.close("all")


def draw(path):
    code, names = path.read_text("utf-8"), [path.stem]
    if path.suffix == ".md":
        names = re.findall(r"images/(\w+)\.png", code)
        code = "\n".join(re.findall(r"```python\n(.*?)```", code, re.S))
    if "plt.show()" in code or "gtrs.plot" in code:
        exec(compile(code, path, "exec"), {"__name__": "__main__"})
        save(names)


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.show = lambda: None
    everything = [ROOT / "README.md", ROOT / "docs" / "tutorial.md", *ROOT.glob("examples/*.py")]
    for path in [Path(name) for name in sys.argv[1:]] or everything:
        draw(path)
