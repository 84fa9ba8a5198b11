"""Serves kmock's emulator of the Kubernetes API on loopback, at the port given, with what the Dask operator needs."""

import asyncio
import sys
import uuid

import kmock

DASK = ["DaskJob", "DaskCluster", "DaskWorkerGroup", "DaskAutoscaler"]
KINDS = {
    "v1": ["Pod", "Service", "Secret", "Event", "Namespace"],
    "apps/v1": ["Deployment"],
    "apiextensions.k8s.io/v1": ["CustomResourceDefinition"],
    "kubernetes.dask.org/v1": DASK,
}


class Emulator(kmock.KubernetesEmulator):
    async def _handle(self, request):
        if request.action == kmock.action.CREATE:
            metadata = request.data["metadata"]
            metadata.setdefault("name", uuid.uuid4().hex)
            metadata |= {"uid": str(uuid.uuid4()), "resourceVersion": "1", "namespace": request.namespace}
        return await super()._handle(request)


async def serve(port):
    async with Emulator() as emulator, kmock.Server(emulator, host="127.0.0.1", port=port):
        emulator["/version/"] << {"major": "1", "minor": "33", "gitVersion": "v1.33.0"}
        for version, kinds in KINDS.items():
            for kind in kinds:
                emulator.resources[f"{version}/{kind.lower()}s"] = kmock.ResourceInfo(
                    kind=kind,
                    singular=kind.lower(),
                    namespaced=kind not in ("Namespace", "CustomResourceDefinition"),
                    verbs={"create", "delete", "get", "list", "patch", "update", "watch"},
                )
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
