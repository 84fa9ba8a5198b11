"""What `calibrate` writes: the segments, their job, and the diagnostics with their plots."""

import io
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from npi_dist.calibration.study import COLUMNS, Study
from npi_dist.errors import InputError

_PLOTS = ("pp_plots.png", "qq_plots.png")
_NAMES = ("job.toml", *(f"{name}.csv" for name in COLUMNS), *_PLOTS)
_SIDES = {"loss": "losses", "gain": "gains", "sale_loss": "losses after the sale alone"}
_POINTS = 200  # of a sample in a plot, with both of its ends

_JOB = """\
# {about}
model = "creditrisk+"
scenarios = 1e6
seed = 0
segments = {{ path = "segments.csv", decimal = "." }}

factor_variance = {variance!r}
factors = "common"    # or "independent": one factor a segment
recoveries = "all"    # or "capped": no gains; or "sale": the asset's sale alone, and no gains
years = 1             # over more, survivors move to the segment in the column `next`

# For a table of sensitivities, take the # off one of these:
# sweep = {{ factor_variance = [1, 2, 4] }}
# sweep = {{ recoveries = ["all", "capped", "sale"] }}
"""


def check_folder(folder: Path, source: Path, *, overwrite: bool) -> None:
    for path in (folder / name for name in _NAMES):
        if not os.path.lexists(path):
            continue
        if path.is_dir() or (path.exists() and source.exists() and path.samefile(source)):
            raise InputError(f"{path}: this is a folder or the history itself, and is never replaced. Change --out")
        if not overwrite:
            raise InputError(f"{path}: it exists. Choose another folder, or replace its files with --overwrite")


def study_files(study: Study) -> dict[str, bytes]:
    about = f"The contracts that were active on {study.as_of}, with the laws that their history gives."
    if study.as_of is None:
        about = "Cohorts give default rates only. Before running this, add contracts, exposure and lgd to segments.csv."
    files = {f"{name}.csv": _csv(table) for name, table in study.tables.items()}
    files["job.toml"] = _JOB.format(about=about, variance=study.factor_variance).encode()
    return files | {name: _plot(study, quantiles=name == _PLOTS[1]) for name in _PLOTS if study.logs}


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    """All are written aside first, so that a full disk spoils no earlier file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as aside:
            for name, content in files.items():
                Path(aside, name).write_bytes(content)
            for name in files:
                Path(aside, name).replace(folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}). Choose another folder") from None


def _csv(table: pd.DataFrame) -> bytes:
    """A spreadsheet runs a cell that begins like a formula, and needs the byte-order mark to see UTF-8."""
    safe = table.map(lambda cell: f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell)
    text = safe.to_csv(index=False, float_format="%.15g", lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _plot(study: Study, *, quantiles: bool) -> bytes:
    from matplotlib.figure import Figure

    laws = {row["name"]: row for row in study.tables["segments"].to_dict("records")}
    rows = -(-len(study.logs) // 4)
    height = 2.7 * rows + 1.2
    figure, lines = Figure(figsize=(12, height)), {}
    figure.subplots_adjust(0.07, 0.7 / height, 0.98, 1 - 0.9 / height, hspace=0.35)
    for index, (name, sides) in enumerate(study.logs.items(), 1):
        axes = figure.add_subplot(rows, 4, index)
        axes.set_title(f"Segment {name}", y=1, fontsize=10)
        for colour, (side, logs) in enumerate(sides.items()):
            mu, sigma = laws[name][f"{side}_mu"], laws[name][f"{side}_sigma"]
            if len(logs) and sigma > 0:
                ranks = np.unique(np.linspace(0, len(logs) - 1, _POINTS).round().astype(int))
                seen, shares = np.sort(logs)[ranks], (ranks + 0.5) / len(logs)
                x, y = (seen, mu + sigma * ndtri(shares)) if quantiles else (shares, ndtr((seen - mu) / sigma))
                (lines[_SIDES[side]],) = axes.plot(x, y, ".", markersize=3, color=f"C{colour}")
        axes.locator_params(nbins=4)
        if axes.lines:
            axes.axline((axes.get_xlim()[0],) * 2, slope=1, color="grey", linewidth=0.8)
        else:
            axes.set_axis_off()
            axes.text(0.5, 0.5, "too few defaults", ha="center", color="grey")
    what = "log of the amount" if quantiles else "cumulative probability"
    figure.suptitle(f"{'Q-Q' if quantiles else 'P-P'} plots of the lognormal fits", x=0.07, ha="left")
    figure.supxlabel(f"Observed {what}")
    figure.supylabel(f"Fitted {what}")
    figure.legend(lines.values(), lines.keys(), loc="upper right", ncols=3, markerscale=3, frameon=False)
    figure.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()
