# Correct what is new in a bucket every night. Push the Dockerfile's image, name it below, and:
#   kubectl create secret generic vigpipe-bucket --from-env-file aws.env
#   kubectl apply -f kubernetes.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: vigpipe
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A pod that was evicted or could not run is tried again, and goes on from where it stopped.
      backoffLimit: 4
      podFailurePolicy:
        rules:
          - action: FailJob # done, but some images failed: another try would not mend them
            onExitCodes: {operator: In, values: [1]}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: vigpipe
              image: registry.example.com/vigpipe:latest
              # Give the workers' number: a pod sees all of its node's cores, whatever it was granted.
              args: [run, "s3://my-bucket/photos", "s3://my-bucket/corrected", --workers, "8", --json]
              envFrom:
                - secretRef: {name: vigpipe-bucket}
              resources:
                requests: {cpu: "8", memory: 4Gi}
              securityContext:
                runAsNonRoot: true
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: tmp, emptyDir: {}}
