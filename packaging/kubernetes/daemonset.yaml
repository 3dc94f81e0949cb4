# idlewheel on each node whose UPF uses the node's own network. Label those nodes
# with idlewheel/upf=true. See docs/containers.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: idlewheel
data:
  idlewheel.yaml: |
    # Give events, but send no report and no release, until you have seen them.
    dryRun: true
    timeout: 10m
    maxSessions: 100_000
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: idlewheel
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: idlewheel}
  # The old pod must end first, since one process owns the state folder. The
  # hooks go on stamping meanwhile.
  updateStrategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: idlewheel}
    spec:
      nodeSelector: {idlewheel/upf: "true"}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      containers:
        - name: idlewheel
          image: idlewheel:local
          args: [run, --config, /etc/idlewheel/idlewheel.yaml]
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
            # A folder of its own on the node's BPF file system. Mounted here, it
            # needs no exception from AppArmor's rules for /sys.
            - name: pins
              mountPath: /var/lib/idlewheel/bpf
              subPath: idlewheel-daemonset
      volumes:
        - name: config
          configMap: {name: idlewheel}
        - name: state
          hostPath: {path: /var/lib/idlewheel-daemonset, type: DirectoryOrCreate}
        - name: pins
          hostPath: {path: /sys/fs/bpf, type: Directory}
