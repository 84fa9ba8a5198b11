"""Publishes results at a store's root, and reads them back."""

import json
from typing import Any

import xarray as xr

from npi_dist.errors import RunError
from npi_dist.run.arrays import FLAT, Draft
from npi_dist.run.root import METADATA, Root, read_root
from npi_dist.storage.base import Storage


def publish_results(storage: Storage, results: xr.Dataset) -> None:
    """Whenever this is cut short, a reader finds the earlier results whole, or these."""
    root = read_root(storage)
    if root.results and not any(map(_is_flat, root.results.values())):
        # The earlier results hold the usual file names, so the new ones first take their turn under other names.
        _switch_to(storage, root, results, chunk_key_encoding=FLAT)
    written = _switch_to(storage, root, results)
    if root.results:
        storage.remove(f"{path}/c{'.0' * len(node['shape'])}" for path, node in written.items() if node["shape"])


def read_results(storage: Storage) -> xr.Dataset:
    root = read_root(storage)
    if not root.results:
        raise RunError(
            f"{storage.name}: the run is unfinished, so there are no results. `npi-dist status` shows how far it is, "
            "and `npi-dist resume` finishes one that has stopped"
        )
    consolidated = {"kind": "inline", "must_understand": False, "metadata": root.results}
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": root.attributes,
        "consolidated_metadata": consolidated,
    }
    draft = Draft({METADATA: json.dumps(group).encode()})
    try:
        for path, node in root.results.items():
            chunk = f"{path}/c" + (".0" if _is_flat(node) else "/0") * len(node["shape"])
            if (content := storage.read(chunk)) is None:  # Zarr would read it as NaN or 0
                raise FileNotFoundError(f"{chunk} is missing")
            draft.put({chunk: content})
        with xr.open_zarr(draft.store, chunks=None, consolidated=True) as results:
            loaded: xr.Dataset = results.load()
    except (OSError, ValueError, RuntimeError) as error:
        cure = "`npi-dist reduce` writes them again"
        raise RunError(f"{storage.name}: the results are damaged ({error}). {cure}") from None
    return loaded


def _switch_to(storage: Storage, root: Root, results: xr.Dataset, **layout: Any) -> dict[str, Any]:
    """Write the chunks, then the root, then each array's own copy of its metadata, which this returns."""
    draft = Draft(root.workings)
    draft.add_group("", results, **layout)
    draft.consolidate()
    draft.take(root.workings)
    metadata = draft.take([METADATA, *(f"{name}/{METADATA}" for name in results.variables)])
    for key, content in (draft.files() | metadata).items():
        storage.write(key, content)
    return {str(name): json.loads(metadata[f"{name}/{METADATA}"]) for name in results.variables}


def _is_flat(node: dict[str, Any]) -> bool:
    return bool(node["chunk_key_encoding"]["configuration"]["separator"] == FLAT["separator"])
