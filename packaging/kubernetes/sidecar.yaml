# idlewheel in the UPF's own pod, for Kubernetes 1.29 or later. Copy the init
# container and the volumes into your UPF's workload. See docs/containers.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: idlewheel-sidecar
data:
  idlewheel.yaml: |
    # Give events, but send no report and no release, until you have seen them.
    dryRun: true
    timeout: 10m
    maxSessions: 100_000
---
# A StatefulSet's pod keeps its name, and so finds its state and its pins again.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: upf
spec:
  serviceName: upf
  selector:
    matchLabels: {app.kubernetes.io/name: upf}
  template:
    metadata:
      labels: {app.kubernetes.io/name: upf}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: upf
          image: your-upf:local
      # The UPF starts only after the probe, so no session is missed.
      initContainers:
        - name: idlewheel
          image: idlewheel:local
          restartPolicy: Always
          args: [run, --config, /etc/idlewheel/idlewheel.yaml]
          env:
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, NET_ADMIN, NET_RAW]
          # It succeeds once the hooks are in place, and opens no port.
          startupProbe:
            exec:
              command: [idlewheel, status]
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          # Enough for the maxSessions above. The kernel's tables count too.
          resources:
            requests: {cpu: 50m, memory: 256Mi}
            limits: {memory: 256Mi}
          volumeMounts:
            - {name: config, mountPath: /etc/idlewheel, readOnly: true}
            - name: state
              mountPath: /var/lib/idlewheel
              subPathExpr: $(NAMESPACE)_$(POD)
            # A folder of its own on the node's BPF file system. Mounted here, it
            # needs no exception from AppArmor's rules for /sys.
            - name: pins
              mountPath: /var/lib/idlewheel/bpf
              subPathExpr: idlewheel_$(NAMESPACE)_$(POD)
      volumes:
        - name: config
          configMap: {name: idlewheel-sidecar}
        - name: state
          hostPath: {path: /var/lib/idlewheel-sidecars, type: DirectoryOrCreate}
        - name: pins
          hostPath: {path: /sys/fs/bpf, type: Directory}
