# A ringperf server on every node, without root. `ringperf mesh` reaches the pods with kubectl exec.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ringperf
  labels:
    app.kubernetes.io/name: ringperf
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: ringperf
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringperf
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9201"
    spec:
      nodeSelector:
        kubernetes.io/os: linux
      # A tainted node has links too: the control plane's, those with GPUs, and one that is set aside as faulty.
      tolerations:
        - operator: Exists
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: ringperf
          # Put your registry in front.
          image: ringperf:0.1.0
          args: ["-s", "--any", "-p", "5201", "--metrics", ":9201"]
          ports:
            - { name: test-tcp, containerPort: 5201, protocol: TCP }
            - { name: test-udp, containerPort: 5201, protocol: UDP }
            - { name: metrics, containerPort: 9201, protocol: TCP }
          readinessProbe:
            httpGet: { path: /metrics, port: metrics }
          # There is no CPU limit, since a test would measure the quota and not the network.
          resources:
            requests: { cpu: 10m, memory: 32Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: ["ALL"]
