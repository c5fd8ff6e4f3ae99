apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: daskpanel
spec:
  cluster: daskpanel
  minimum: 1
  maximum: 32
