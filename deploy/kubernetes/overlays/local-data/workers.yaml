# Turns the workers into a StatefulSet, so that gc-worker-0 always has the volume shards-gc-worker-0.
- { op: replace, path: /kind, value: StatefulSet }
- { op: add, path: /spec/replicas, value: 3 } # keep it equal to cluster.min_workers in run.toml
- { op: add, path: /spec/serviceName, value: gc-worker }
- { op: add, path: /spec/podManagementPolicy, value: Parallel } # or each would wait for the one before
- op: add
  path: /spec/volumeClaimTemplates
  value:
    - metadata: { name: shards }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
# A folder on the volume, whose top may hold a lost+found. Add such a line for each further shard of a worker.
- { op: add, path: /spec/template/spec/containers/0/args/-, value: --data-root=/shards/own }
- op: add
  path: /spec/template/spec/containers/0/volumeMounts/-
  value: { name: shards, mountPath: /shards, readOnly: true }
# The volume is filled through this container. It holds the worker back, which would train on half a shard.
- op: add
  path: /spec/template/spec/initContainers
  value:
    - name: fill
      image: gradcode:0.1.0
      command: [sh, -c, "trap 'exit 1' TERM; until [ -e filled ]; do sleep 1; done"]
      workingDir: /shards
      resources:
        requests: { cpu: 100m, memory: 64Mi }
        limits: { cpu: "1", memory: 1Gi }
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: shards, mountPath: /shards }
