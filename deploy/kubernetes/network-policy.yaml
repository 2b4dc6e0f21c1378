# A Dask scheduler runs any code that it is sent. Only this project's pods and the operator may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: glskf
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: glskf
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: glskf
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
