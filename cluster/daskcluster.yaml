# For the Dask Kubernetes operator. It makes no NetworkPolicy: add one, or use the Helm chart.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: geonorm
spec:
  worker:
    replicas: 4
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      containers:
        - name: worker
          image: geonorm-dask:0.1.0
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 3GiB]
          resources:
            requests: { cpu: "1", memory: 3Gi }
            limits: { memory: 3Gi }
          volumeMounts: [{ name: data, mountPath: /data }]
      volumes: [{ name: data, persistentVolumeClaim: { claimName: geonorm-data } }]
  scheduler:
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 10001 }
      containers:
        - name: scheduler
          image: geonorm-dask:0.1.0
          args: [dask, scheduler]
          ports:
            - { name: tcp-comm, containerPort: 8786 }
            - { name: http-dashboard, containerPort: 8787 }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
    service:
      type: ClusterIP
      selector: { dask.org/cluster-name: geonorm, dask.org/component: scheduler }
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard }
