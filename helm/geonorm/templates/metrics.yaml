{{- if and .Values.campaign.recipe .Values.campaign.watch }}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "geonorm.name" . }}-metrics
  labels: {{- include "geonorm.labels" . | nindent 4 }}
    app.kubernetes.io/component: campaign
spec:
  type: ClusterIP
  # The metrics matter most during an outage.
  publishNotReadyAddresses: true
  selector: {{- include "geonorm.labels" . | nindent 4 }}
    app.kubernetes.io/component: campaign
  ports: [{ name: metrics, port: {{ .Values.metrics.port }}, targetPort: metrics }]
{{- if .Values.metrics.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "geonorm.name" . }}
  labels: {{- include "geonorm.labels" . | nindent 4 }}
    {{- with .Values.metrics.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels: {{- include "geonorm.labels" . | nindent 6 }}
      app.kubernetes.io/component: campaign
  endpoints: [{ port: metrics, interval: {{ .Values.metrics.serviceMonitor.interval | quote }} }]
{{- end }}
{{- else if .Values.metrics.serviceMonitor.enabled }}
{{- fail "Only a campaign that watches serves metrics: set campaign.recipe and campaign.watch." }}
{{- end }}
