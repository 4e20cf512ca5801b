# One run, on a cluster of its own that the operator removes afterwards.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dtwowin-job
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: run
          image: dtwowin:local
          args: [dtwowin, run, "s3://BUCKET/signals.zarr", --x, u, --y, p,
                 --out, "s3://BUCKET/result.zarr", --checkpoint, "s3://BUCKET/pieces",
                 --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          env:
            # This pod may start long before the scheduler's.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom:
            - secretRef: {name: dtwowin-storage}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true}
          containers:
            - name: scheduler
              image: dtwowin:local
              args: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, ":8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dtwowin-job
            dask.org/component: scheduler
          ports:  # the operator finds these by name
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true}
          containers:
            - name: worker
              image: dtwowin:local
              # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
              args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "1",
                     --memory-limit, 2GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              envFrom:
                - secretRef: {name: dtwowin-storage}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
