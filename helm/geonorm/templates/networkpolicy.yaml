{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "geonorm.name" . }}
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "geonorm.labels" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{- include "geonorm.labels" . | nindent 14 }}
    {{- with .Values.networkPolicy.clients }}
    - from: {{ toJson . }}
      ports: [{ port: {{ $.Values.scheduler.port }} }]
    {{- end }}
    {{- with .Values.networkPolicy.dashboardViewers }}
    - from: {{ toJson . }}
      ports: [{ port: {{ $.Values.scheduler.dashboardPort }} }]
    {{- end }}
    {{- with .Values.networkPolicy.scrapers }}
    - from: {{ toJson . }}
      ports: [{ port: {{ $.Values.metrics.port }} }]
    {{- end }}
{{- end }}
