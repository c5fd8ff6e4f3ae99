# A cluster for interactive work. Set the image; see docs/clusters.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskpanel
  labels: {app.kubernetes.io/part-of: daskpanel}  # the network policy goes by this
spec:
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: scratch
          emptyDir: {}
      containers:
        - name: worker
          image: registry.example/daskpanel:0.1.0
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
          envFrom:
            - secretRef: {name: daskpanel-storage}
          # The operator supplies DASK_SCHEDULER_ADDRESS and DASK_WORKER_NAME.
          command: [dask, worker]
          args:
            - --name=$(DASK_WORKER_NAME)
            - --host=$(POD_IP)
            - --nthreads=2
            - --memory-limit=3800MiB
            - --dashboard-address=$(POD_IP):8788
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - {name: MALLOC_TRIM_THRESHOLD_, value: "134217728"}
            - {name: MALLOC_MMAP_THRESHOLD_, value: "33554432"}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          ports:
            - {name: http-dashboard, containerPort: 8788, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            initialDelaySeconds: 30
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: scratch
          emptyDir: {}
      containers:
        - name: scheduler
          image: registry.example/daskpanel:0.1.0
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
          command: [dask, scheduler]
          args:
            - --host=$(LISTEN_ON)
            - --port=8786
            - --dashboard-address=$(LISTEN_ON):8787
          env:
            # All of the pod's own interfaces, because port forwarding arrives on its loopback.
            - {name: LISTEN_ON, value: 0.0.0.0}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            initialDelaySeconds: 30
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskpanel
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
