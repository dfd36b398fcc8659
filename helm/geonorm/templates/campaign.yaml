{{- define "geonorm.campaign" -}}
template:
  metadata:
    labels: {{- include "geonorm.labels" . | nindent 6 }}
      app.kubernetes.io/component: campaign
    # A watcher reads its recipe once, so a new recipe needs a new pod.
    annotations: { checksum/recipe: {{ sha256sum .Values.campaign.recipe | quote }} }
  spec: {{- include "geonorm.pod" (list . true) | nindent 4 }}
    restartPolicy: {{ if .Values.campaign.watch }}Always{{ else }}Never{{ end }}
    containers:
      - name: campaign {{- include "geonorm.container" (list . true) | nindent 8 }}
        {{- include "geonorm.credentials" . | nindent 8 }}
        command:
          - geonorm
          - campaign
          - run
          - /recipe/recipe.toml
          - --scheduler={{ include "geonorm.address" . }}
          - --log-format={{ .Values.campaign.logFormat }}
          {{- if .Values.campaign.watch }}
          - --watch
          - --metrics={{ .Values.listen | default "0.0.0.0" }}:{{ .Values.metrics.port }}
        ports: [{ name: metrics, containerPort: {{ .Values.metrics.port }} }]
        startupProbe:
          httpGet: { path: /health, port: metrics }
          periodSeconds: 5
          failureThreshold: 60
        # An outage makes it unready. Only a loop that is stuck has it restarted.
        readinessProbe:
          httpGet: { path: /ready, port: metrics }
          timeoutSeconds: 10
        livenessProbe:
          httpGet: { path: /health, port: metrics }
          periodSeconds: 30
          timeoutSeconds: 20
          {{- end }}
        resources: {{ toJson .Values.campaign.resources }}
{{- end }}
{{- define "geonorm.job" -}}
backoffLimit: {{ .Values.campaign.retries }}
{{ include "geonorm.campaign" . }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "geonorm.name" . }}-recipe
  labels: {{- include "geonorm.labels" . | nindent 4 }}
data:
  recipe.toml: {{ toJson .Values.campaign.recipe }}
{{- if .Values.campaign.recipe }}
{{- if not .Values.storage.existingClaim }}
{{- fail "A campaign keeps its state on a volume: set storage.existingClaim." }}
{{- end }}
{{- if not (regexMatch "(?m)^\\s*state\\s*=" .Values.campaign.recipe) }}
{{- fail (printf "The recipe needs `state`, a folder under %s." .Values.storage.mountPath) }}
{{- end }}
{{- if and .Values.campaign.watch .Values.campaign.schedule }}
{{- fail "A campaign that watches never ends, so it cannot have a schedule." }}
{{- end }}
---
{{- if .Values.campaign.watch }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "geonorm.name" . }}-campaign
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec:
  replicas: 1
  # Only one may hold the campaign's state.
  strategy: { type: Recreate }
  selector:
    matchLabels: {{- include "geonorm.labels" . | nindent 6 }}
      app.kubernetes.io/component: campaign
  {{- include "geonorm.campaign" . | nindent 2 }}
{{- else if .Values.campaign.schedule }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ include "geonorm.name" . }}-campaign
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec:
  schedule: {{ .Values.campaign.schedule | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec: {{- include "geonorm.job" . | nindent 6 }}
{{- else }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each upgrade makes a new one. It skips the finished frames.
  name: {{ include "geonorm.name" . }}-campaign-{{ .Release.Revision }}
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec: {{- include "geonorm.job" . | nindent 2 }}
{{- end }}
{{- end }}
