# Whoever reaches a scheduler can run code on its workers. Only daskpanel's own pods and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: daskpanel
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: daskpanel}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: daskpanel}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
