# What those who submit runs need in the namespace. The pods themselves have no access to Kubernetes.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: npi-dist-submitter
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, get, list, delete]
  - apiGroups: [""]
    resources: [secrets]  # each run's TLS key
    verbs: [create]
  - apiGroups: [""]
    resources: [pods, pods/log]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: npi-dist-submitter
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: npi-dist-submitter
subjects:
  - apiGroup: rbac.authorization.k8s.io
    kind: Group
    name: credit-analysts  # change this to your own group
---
# Only for a profile's service_account, to which a cloud's workload identity can be attached.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: npi-dist
automountServiceAccountToken: false
