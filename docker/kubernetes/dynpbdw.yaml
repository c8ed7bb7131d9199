# Two replicas. They need the secret that docs/deployment.md describes, and your own build of the image.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dynpbdw
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: dynpbdw
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dynpbdw
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      # Else the Service below would set DYNPBDW_PORT to a URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: dynpbdw
      containers:
        - name: dynpbdw
          image: dynpbdw:0.1.0
          ports:
            - name: http
              containerPort: 8000
          env:
            - name: DYNPBDW_STORE
              value: postgresql://dynpbdw@dynpbdw-postgres/dynpbdw
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: dynpbdw, key: postgres-password}
            - name: DYNPBDW_API_KEYS
              valueFrom:
                secretKeyRef: {name: dynpbdw, key: api-keys}
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            # Add the name that your ingress serves.
            - name: DYNPBDW_ALLOWED_HOSTS
              value: dynpbdw,dynpbdw.$(NAMESPACE),dynpbdw.$(NAMESPACE).svc,dynpbdw.$(NAMESPACE).svc.cluster.local
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # The Service needs a moment to stop sending connections here.
            preStop:
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: "1", memory: 1Gi}
            # The server takes 80% of this as its memory budget.
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
---
apiVersion: v1
kind: Service
metadata:
  name: dynpbdw
spec:
  selector:
    app.kubernetes.io/name: dynpbdw
  ports:
    - name: http
      port: 8000
      targetPort: http
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dynpbdw
spec:
  minAvailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: dynpbdw
