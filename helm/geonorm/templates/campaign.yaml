{{- define "geonorm.job" -}}
backoffLimit: {{ .Values.campaign.retries }}
template:
  metadata:
    labels: {{- include "geonorm.labels" . | nindent 6 }}
      app.kubernetes.io/component: campaign
  spec: {{- include "geonorm.pod" (list . true) | nindent 4 }}
    restartPolicy: Never
    containers:
      - name: campaign {{- include "geonorm.container" (list . true) | nindent 8 }}
        {{- include "geonorm.credentials" . | nindent 8 }}
        command:
          - geonorm
          - campaign
          - run
          - /recipe/recipe.toml
          - --scheduler={{ include "geonorm.address" . }}
          {{- if .Values.campaign.watch }}
          - --watch
          {{- end }}
        resources: {{ toJson .Values.campaign.resources }}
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
apiVersion: batch/v1
{{- if .Values.campaign.schedule }}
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
kind: Job
metadata:
  # A Job cannot be changed, so each upgrade makes a new one. It skips the finished frames.
  name: {{ include "geonorm.name" . }}-campaign-{{ .Release.Revision }}
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec: {{- include "geonorm.job" . | nindent 2 }}
{{- end }}
{{- end }}
