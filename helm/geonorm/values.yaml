# Build it with cluster/Dockerfile, and push it where your nodes can pull it.
image:
  repository: geonorm-dask
  tag: "" # the chart's appVersion by default
  pullPolicy: IfNotPresent
  pullSecrets: []

# The address to listen on within a pod. Empty is the pod's own.
listen: ""

scheduler:
  port: 8786
  dashboardPort: 8787
  resources:
    requests: { cpu: 500m, memory: 1Gi }
    limits: { memory: 2Gi }

worker:
  replicas: 2
  # A whole number, whatever the CPU limit.
  threads: 1
  # Also the container's limit.
  memoryGiB: 3
  cpu: "1"
  healthPort: 8790
  nodeSelector: {}
  tolerations: []
  autoscaling:
    enabled: false
    maxReplicas: 20
    cpuPercent: 70

campaign:
  # The recipe's text. Without one, only the cluster is made. Its `state` must be on the shared storage.
  recipe: ""
  # A cron expression makes it a CronJob.
  schedule: ""
  # A Deployment that takes files as they arrive.
  watch: false
  logFormat: json
  retries: 2
  resources:
    requests: { cpu: 250m, memory: 1Gi }
    limits: { memory: 4Gi }

metrics:
  port: 9464
  # For the Prometheus operator. Let it in with networkPolicy.scrapers.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}

storage:
  # A ReadWriteMany claim, mounted in the workers and the campaign.
  existingClaim: ""
  # With S3 for the frames, only the campaign needs the claim, which may then be ReadWriteOnce.
  forWorkers: true
  mountPath: /data

s3:
  # A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
  existingSecret: ""
  endpoint: ""

tls:
  # A Secret with ca.crt, tls.crt and tls.key. Every Dask connection then needs that certificate.
  existingSecret: ""

networkPolicy:
  enabled: true
  # More peers that may reach the scheduler, and so run any code on the workers.
  clients: []
  # Peers that may see the dashboard. `kubectl port-forward` needs none.
  dashboardViewers: []
  # Peers that may read the metrics.
  scrapers: []
