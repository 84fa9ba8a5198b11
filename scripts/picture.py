"""Draws the README's picture from the plots of two examples' reports: `python scripts/picture.py`."""

import io
import tempfile
from pathlib import Path

from PIL import Image

import npi_dist

ROOT = Path(__file__).resolve().parent.parent
PLOTS = {"deal": "loss_against_limit", "lease": "loss_distribution"}
GAP = 40  # pixels


def picture_of(example: str, plot: str) -> Image.Image:
    with tempfile.TemporaryDirectory() as store:
        npi_dist.submit(ROOT / "configs" / example / "job.toml", store)
        npi_dist.report(store).plots[plot].savefig(image := io.BytesIO(), format="png", dpi=130)
    return Image.open(image)


if __name__ == "__main__":
    left, right = (picture_of(*each) for each in PLOTS.items())
    both = Image.new("RGB", (left.width + GAP + right.width, max(left.height, right.height)), "white")
    both.paste(left)
    both.paste(right, (left.width + GAP, 0))
    both.quantize(128, Image.Quantize.MAXCOVERAGE).save(ROOT / "docs" / "picture.png", optimize=True)
