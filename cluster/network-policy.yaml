# Whoever reaches a scheduler can run code on its workers. Only Dask's own pods and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: daskpanel
spec:
  podSelector:
    matchExpressions:
      - {key: dask.org/cluster-name, operator: In, values: [daskpanel, bank-scale]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: dask.org/cluster-name, operator: In, values: [daskpanel, bank-scale]}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
