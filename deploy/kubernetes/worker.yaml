apiVersion: apps/v1
kind: Deployment
metadata:
  name: creditnotes-worker
  labels: &labels
    app.kubernetes.io/name: creditnotes
    app.kubernetes.io/component: worker
spec:
  replicas: 2
  selector:
    matchLabels: *labels
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: *labels
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      # Service links would add CREDITNOTES_* variables that are not settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      initContainers:
        # Migrations take a lock and are applied once, however many pods start together.
        - name: migrate
          image: creditnotes
          args: [migrate]
          env: &env
            - {name: CREDITNOTES_CONFIG, value: /etc/creditnotes/creditnotes.toml}
          envFrom: &secrets
            - secretRef: {name: creditnotes}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources: &resources
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          volumeMounts: &mounts
            - {name: settings, mountPath: /etc/creditnotes, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: worker
          image: creditnotes
          args: [worker]
          env: *env
          envFrom: *secrets
          securityContext: *confined
          resources: *resources
          volumeMounts: *mounts
          ports:
            - {name: monitor, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: monitor}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: monitor}
            timeoutSeconds: 5
      volumes:
        - name: settings
          configMap: {name: creditnotes}
        - name: tmp
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: creditnotes-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: creditnotes
      app.kubernetes.io/component: worker
