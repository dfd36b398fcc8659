{{- $mounts := list . .Values.storage.forWorkers }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "geonorm.name" . }}-worker
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec:
  {{- if not .Values.worker.autoscaling.enabled }}
  replicas: {{ .Values.worker.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "geonorm.labels" . | nindent 6 }}
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels: {{- include "geonorm.labels" . | nindent 8 }}
        app.kubernetes.io/component: worker
    spec: {{- include "geonorm.pod" $mounts | nindent 6 }}
      nodeSelector: {{ toJson .Values.worker.nodeSelector }}
      tolerations: {{ toJson .Values.worker.tolerations }}
      containers:
        - name: worker {{- include "geonorm.container" $mounts | nindent 10 }}
          {{- include "geonorm.credentials" . | nindent 10 }}
          command:
            - dask
            - worker
            - {{ include "geonorm.address" . }}
            - --nworkers=1
            - --nthreads={{ .Values.worker.threads }}
            - --memory-limit={{ .Values.worker.memoryGiB }}GiB
            - --death-timeout=120
            - --no-dashboard
            - --dashboard-address={{ .Values.listen }}:{{ .Values.worker.healthPort }}
            {{- with .Values.listen }}
            - --host={{ . }}
            {{- end }}
          ports: [{ name: health, containerPort: {{ .Values.worker.healthPort }} }]
          # Patient, because compiling a kernel keeps a worker from answering.
          livenessProbe:
            httpGet: { path: /health, port: health }
            initialDelaySeconds: 60
            periodSeconds: 30
            timeoutSeconds: 25
            failureThreshold: 10
          resources:
            requests: { cpu: {{ .Values.worker.cpu | quote }}, memory: {{ .Values.worker.memoryGiB }}Gi }
            limits: { memory: {{ .Values.worker.memoryGiB }}Gi }
{{- if .Values.worker.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ include "geonorm.name" . }}-worker
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: {{ include "geonorm.name" . }}-worker }
  minReplicas: {{ max .Values.worker.replicas 1 }}
  maxReplicas: {{ .Values.worker.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource: { name: cpu, target: { type: Utilization, averageUtilization: {{ .Values.worker.autoscaling.cpuPercent }} } }
{{- end }}
