apiVersion: apps/v1
kind: Deployment
metadata:
  name: creditnotes-gateway
  labels: &labels
    app.kubernetes.io/name: creditnotes
    app.kubernetes.io/component: gateway
spec:
  replicas: 2
  selector:
    matchLabels: *labels
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: *labels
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
        - name: gateway
          image: creditnotes
          args: [serve, --no-workers]
          env: *env
          envFrom: *secrets
          securityContext: *confined
          resources: *resources
          volumeMounts: *mounts
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            # Without Redis it still stores messages and shows the console.
            httpGet: {path: "/readyz?exclude=redis", port: http}
            timeoutSeconds: 5
          lifecycle:
            preStop:
              # Lets the Service stop sending requests first.
              exec: {command: [sleep, "5"]}
      volumes:
        - name: settings
          configMap: {name: creditnotes}
        - name: tmp
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: creditnotes-gateway
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: creditnotes
      app.kubernetes.io/component: gateway
---
apiVersion: v1
kind: Service
metadata:
  name: creditnotes
spec:
  selector:
    app.kubernetes.io/name: creditnotes
    app.kubernetes.io/component: gateway
  ports:
    - {name: http, port: 80, targetPort: http}
