apiVersion: 1
providers:
  - {name: forceagg, type: file, options: {path: /etc/forceagg}}
