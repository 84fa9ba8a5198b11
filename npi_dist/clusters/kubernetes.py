"""Creates, asks after and deletes a run's DaskJob. The Dask operator does the rest."""

from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

from npi_dist.clusters.handles import Handle
from npi_dist.clusters.manifest import dask_job
from npi_dist.clusters.profiles import KubernetesProfile
from npi_dist.clusters.queues import job_name
from npi_dist.errors import InputError, without_secrets

_DASK_JOBS = "kubernetes.dask.org/v1"
_STUCK = {"ImagePullBackOff", "InvalidImageName", "CreateContainerConfigError"}


def check_store(profile: KubernetesProfile, location: str) -> None:
    on_volume = profile.volume_claim and PurePosixPath(location).is_relative_to(profile.mount_path)
    if "://" not in location and not on_volume:
        raise InputError(
            f"{location}: the pods cannot reach this store. Use a bucket's URL, or a path under the `mount_path` of a "
            "`volume_claim` that this machine mounts there too"
        )


def check_cluster(profile: KubernetesProfile) -> None:
    try:
        _call(_handle(profile), "GET", _DASK_JOBS, "daskjobs", params={"limit": 1})
    except Exception as error:  # a kubeconfig, its login plug-in, the network and the server each fail their own way
        raise _refused(error) from None


def launch_driver(profile: KubernetesProfile, location: str, token: str) -> Handle:
    from npi_dist.clusters.tls import new_keys

    handle = _handle(profile)
    try:
        job = _call(handle, "POST", _DASK_JOBS, "daskjobs", json=dask_job(profile, location, token))
        # The pods wait for this Secret, and it is deleted with its owner.
        owner = {"apiVersion": _DASK_JOBS, "kind": "DaskJob", "name": job_name(token), "uid": job["metadata"]["uid"]}
        metadata = {"name": job_name(token), "namespace": profile.namespace, "ownerReferences": [owner]}
        secret = {"apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/tls", "metadata": metadata}
        _call(handle, "POST", "v1", "secrets", json=secret | {"stringData": new_keys()})
    except Exception as error:
        delete(handle, token)
        raise _refused(error) from None
    return handle.model_copy(update={"logs": f"the pod {job_name(token)}-runner (kubectl describe, kubectl logs)"})


def is_alive(handle: Handle, token: str) -> bool | None:
    try:
        status = _call(handle, "GET", _DASK_JOBS, f"daskjobs/{job_name(token)}").get("status", {})
    except Exception:  # even "not found" may only mean that this machine's context is another cluster
        return None
    with suppress(Exception):
        pod = _call(handle, "GET", "v1", f"pods/{job_name(token)}-runner")
        if pod["status"]["containerStatuses"][0]["state"]["waiting"]["reason"] in _STUCK:
            return False
    return status.get("jobStatus") not in ("Failed", "Successful")


def delete(handle: Handle, token: str) -> None:
    with suppress(Exception):
        _call(handle, "DELETE", _DASK_JOBS, f"daskjobs/{job_name(token)}")


def _handle(profile: KubernetesProfile) -> Handle:
    return Handle(kind="kubernetes", namespace=profile.namespace, context=profile.context)


def _call(handle: Handle, method: str, version: str, resource: str, **options: Any) -> dict[str, Any]:
    import asyncio
    from concurrent.futures import ThreadPoolExecutor

    import kr8s.asyncio

    async def call() -> dict[str, Any]:
        api = await kr8s.asyncio.api(context=handle.context)
        async with api.call_api(method, version=version, namespace=handle.namespace, url=resource, **options) as answer:
            return dict(answer.json())

    with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
        return thread.submit(asyncio.run, asyncio.wait_for(call(), 30)).result()


def _refused(error: Exception) -> InputError:
    said = without_secrets(str(error) or type(error).__name__).split("\n")[0][:300]
    cure = "Check your kubeconfig, that the Dask operator is installed, and your rights in the namespace"
    return InputError(f"--cluster: Kubernetes did not take a DaskJob ({said}). {cure}")
