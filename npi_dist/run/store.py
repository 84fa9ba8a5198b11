"""A run's Zarr store: making it, publishing its results, and opening them.

Readers go by the root's consolidated metadata, which is one file and is written last. So results appear all at once.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from npi_dist.errors import InputError, RunError
from npi_dist.run.arrays import Draft
from npi_dist.run.folder import METADATA, Folder
from npi_dist.version import __version__

FORMAT_VERSION = 1
BLOCKS = "blocks"


def run_attributes(job: Mapping[str, Any], sampler_version: int) -> dict[str, Any]:
    """Nothing here depends on where or when the job ran, so that equal runs give equal stores."""
    draws = json.dumps([sampler_version, {key: value for key, value in job.items() if key != "scenarios"}])
    return {
        "format_version": FORMAT_VERSION,
        "sampler_version": sampler_version,
        "npi_dist_version": __version__,
        "run_id": hashlib.sha256(draws.encode()).hexdigest()[:16],
        **{key: job[key] for key in ("model", "scenarios", "seed", "block_size") if key in job},
        "job": json.dumps(job),
    }


def read_root(folder: Folder) -> dict[str, Any]:
    root = folder.root()
    if root is None:
        fault = "this is not an npi-dist store" if folder.path.exists() else "no such store"
        raise InputError(f"{folder.name}: {fault}. Give the folder that `submit` wrote")
    if (version := root["attributes"]["format_version"]) != FORMAT_VERSION:
        raise InputError(f"{folder.name}: its format, {version}, is newer than this version reads. Upgrade npi-dist")
    return root


def create_store(folder: Folder, draft: Draft, replaced: Sequence[str]) -> None:
    """Write a store without results, in place of whatever `replaced` names."""
    draft.consolidate()
    files = draft.files()
    try:
        # The root goes first, so that a store cut short is still known as ours, and as unfinished.
        folder.write(METADATA, files.pop(METADATA))
    except OSError as error:
        raise InputError(f"{folder.name}: cannot be written ({error.strerror}). Choose another --out") from None
    folder.clear(replaced)
    for key, content in files.items():
        folder.write(key, content)


def publish_results(folder: Folder, results: xr.Dataset) -> None:
    kept = [f"{path}/{METADATA}" for path in _nodes(read_root(folder)) if path.split("/")[0] == BLOCKS]
    draft = Draft({key: folder.read(key) for key in kept})
    draft.add_group("", results)
    draft.consolidate()
    files = draft.files()
    for key in sorted(files.keys() - kept, key=lambda key: key == METADATA):
        folder.write(key, files[key])


def read_results(folder: Folder) -> xr.Dataset:
    arrays = {path: node for path, node in _nodes(read_root(folder)).items() if path.split("/")[0] != BLOCKS}
    if not arrays:
        raise RunError(
            f"{folder.name}: the run is unfinished, so there are no results. If it is no longer running, "
            "`npi-dist reduce` finishes it or names the blocks that it lacks"
        )
    try:
        for path, node in arrays.items():
            # A missing chunk would read as NaN or 0.
            if not folder.has(chunk := "/".join([path, "c", *"0" * len(node["shape"])])):
                raise FileNotFoundError(f"{chunk} is missing")
        with xr.open_zarr(folder.zarr_store(read_only=True), chunks=None, consolidated=True) as results:
            loaded: xr.Dataset = results.load()
        return loaded
    except (OSError, ValueError, RuntimeError) as error:
        raise RunError(
            f"{folder.name}: the results are damaged ({error}). `npi-dist reduce` writes them again"
        ) from None


def _nodes(root: Mapping[str, Any]) -> Mapping[str, Any]:
    return dict((root.get("consolidated_metadata") or {}).get("metadata", {}))
