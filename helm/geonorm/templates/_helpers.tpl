{{- define "geonorm.name" -}}
{{ printf "%s-geonorm" .Release.Name | trunc 36 | trimSuffix "-" }}
{{- end }}

{{- define "geonorm.labels" -}}
app.kubernetes.io/name: geonorm
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "geonorm.protocol" -}}
{{ if .Values.tls.existingSecret }}tls{{ else }}tcp{{ end }}
{{- end }}

{{- define "geonorm.address" -}}
{{ include "geonorm.protocol" . }}://{{ include "geonorm.name" . }}-scheduler:{{ .Values.scheduler.port }}
{{- end }}

{{/* These take a list of the root, and whether the pod mounts the shared storage. */}}
{{- define "geonorm.pod" -}}
{{- $root := first . -}}
automountServiceAccountToken: false
# Dask would take a service called dask-scheduler for a setting.
enableServiceLinks: false
securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: { type: RuntimeDefault } }
imagePullSecrets: {{ toJson $root.Values.image.pullSecrets }}
volumes:
  - { name: scratch, emptyDir: {} }
  - { name: recipe, configMap: { name: {{ include "geonorm.name" $root }}-recipe } }
  {{- if and (last .) $root.Values.storage.existingClaim }}
  - { name: data, persistentVolumeClaim: { claimName: {{ $root.Values.storage.existingClaim | quote }} } }
  {{- end }}
  {{- with $root.Values.tls.existingSecret }}
  - { name: tls, secret: { secretName: {{ quote . }}, defaultMode: 288 } }
  {{- end }}
{{- end }}

{{- define "geonorm.container" -}}
{{- $root := first . -}}
image: {{ printf "%s:%s" $root.Values.image.repository ($root.Values.image.tag | default $root.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
volumeMounts:
  - { name: scratch, mountPath: /tmp }
  - { name: recipe, mountPath: /recipe, readOnly: true }
  {{- if and (last .) $root.Values.storage.existingClaim }}
  - { name: data, mountPath: {{ $root.Values.storage.mountPath | quote }} }
  {{- end }}
  {{- if $root.Values.tls.existingSecret }}
  - { name: tls, mountPath: /tls, readOnly: true }
  {{- end }}
env:
  - { name: DASK_TEMPORARY_DIRECTORY, value: /tmp }
  {{- with $root.Values.s3.endpoint }}
  - { name: AWS_ENDPOINT_URL, value: {{ quote . }} }
  {{- end }}
  {{- if $root.Values.tls.existingSecret }}
  - { name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True" }
  - { name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/ca.crt }
  {{- range $role := list "SCHEDULER" "WORKER" "CLIENT" }}
  - { name: DASK_DISTRIBUTED__COMM__TLS__{{ $role }}__CERT, value: /tls/tls.crt }
  - { name: DASK_DISTRIBUTED__COMM__TLS__{{ $role }}__KEY, value: /tls/tls.key }
  {{- end }}
  {{- end }}
{{- end }}

{{- define "geonorm.credentials" -}}
{{- with .Values.s3.existingSecret -}}
envFrom: [{ secretRef: { name: {{ quote . }} } }]
{{- end }}
{{- end }}
