# One PostgreSQL, with no standby. With a database of your own, leave this out and change DYNPBDW_STORE.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dynpbdw-postgres
spec:
  serviceName: dynpbdw-postgres
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: dynpbdw-postgres
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dynpbdw-postgres
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: postgres
          image: postgres:17
          ports:
            - name: postgres
              containerPort: 5432
          env:
            - name: POSTGRES_USER
              value: dynpbdw
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: dynpbdw, key: postgres-password}
            # A new volume's root is not empty, which initdb refuses.
            - name: PGDATA
              value: /var/lib/postgresql/data/cluster
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1, --username=dynpbdw]
            periodSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: store
              mountPath: /var/lib/postgresql/data
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
---
apiVersion: v1
kind: Service
metadata:
  name: dynpbdw-postgres
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: dynpbdw-postgres
  ports:
    - name: postgres
      port: 5432
