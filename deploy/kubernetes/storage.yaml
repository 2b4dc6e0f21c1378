# Holds the job files, the data, the checkpoints and the results. Every pod mounts it at /data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: glskf-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 200Gi
