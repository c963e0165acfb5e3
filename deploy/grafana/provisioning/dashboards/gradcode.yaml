apiVersion: 1
providers:
  - name: gradcode
    folder: gradcode
    type: file
    options:
      path: /dashboards
