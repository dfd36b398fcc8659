apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "geonorm.name" . }}-scheduler
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec:
  replicas: 1
  # Two schedulers behind one service would split the workers.
  strategy: { type: Recreate }
  selector:
    matchLabels: {{- include "geonorm.labels" . | nindent 6 }}
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels: {{- include "geonorm.labels" . | nindent 8 }}
        app.kubernetes.io/component: scheduler
    spec: {{- include "geonorm.pod" (list . false) | nindent 6 }}
      containers:
        - name: scheduler {{- include "geonorm.container" (list . false) | nindent 10 }}
          command:
            - dask
            - scheduler
            - --protocol={{ include "geonorm.protocol" . }}
            - --port={{ .Values.scheduler.port }}
            - --dashboard-address={{ .Values.listen }}:{{ .Values.scheduler.dashboardPort }}
            {{- with .Values.listen }}
            - --host={{ . }}
            {{- end }}
          ports:
            - { name: dask, containerPort: {{ .Values.scheduler.port }} }
            - { name: dashboard, containerPort: {{ .Values.scheduler.dashboardPort }} }
          readinessProbe:
            httpGet: { path: /health, port: dashboard }
            periodSeconds: 5
          livenessProbe:
            httpGet: { path: /health, port: dashboard }
            initialDelaySeconds: 30
            timeoutSeconds: 20
            failureThreshold: 6
          resources: {{ toJson .Values.scheduler.resources }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "geonorm.name" . }}-scheduler
  labels: {{- include "geonorm.labels" . | nindent 4 }}
spec:
  # Never more than this: whoever reaches a Dask port can run any code.
  type: ClusterIP
  selector: {{- include "geonorm.labels" . | nindent 4 }}
    app.kubernetes.io/component: scheduler
  ports:
    - { name: dask, port: {{ .Values.scheduler.port }}, targetPort: dask }
    - { name: dashboard, port: {{ .Values.scheduler.dashboardPort }}, targetPort: dashboard }
