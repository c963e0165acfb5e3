# A secured run on one machine, watched by Prometheus and Grafana (http://127.0.0.1:3000):
#   docker compose -f deploy/compose.yaml up --build
name: gradcode

x-gradcode: &gradcode
  image: gradcode:0.1.0
  pull_policy: never
  read_only: true
  tmpfs: ["/tmp:exec"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  certs:
    <<: *gradcode
    build: { context: .., dockerfile: deploy/Dockerfile } # here alone: several builds of one tag collide
    command:
      - sh
      - -ec
      - test -e /certs/token || gc-master certs --host master --out /certs; cp /certs/ca.pem /certs/token /worker-certs
    volumes: ["certs:/certs", "worker-certs:/worker-certs"]

  master:
    <<: *gradcode
    command:
      - gc-master
      - serve
      - /config/run.toml
      - --listen=0.0.0.0:50051
      - --metrics-listen=0.0.0.0:9464
      - --run-dir=/work/run
      - --tls-cert=/certs/master.pem
      - --tls-key=/certs/master.key
      - --token-file=/certs/token
      - --stay
    volumes: ["work:/work", "certs:/certs:ro", "./kubernetes/master/run.toml:/config/run.toml:ro"]
    depends_on:
      certs: { condition: service_completed_successfully }
    restart: on-failure
    stop_grace_period: 2m

  worker:
    <<: *gradcode
    command:
      - gc-worker
      - --master=master:50051
      - --tls-ca=/worker-certs/ca.pem
      - --token-file=/worker-certs/token
      - --threads=1
      - --delay=0.01,0.05 # stragglers to look at; remove it for real work
      - --stay
    volumes: ["worker-certs:/worker-certs:ro"]
    depends_on:
      certs: { condition: service_completed_successfully }
    deploy: { replicas: 4 }
    shm_size: 1gb
    restart: on-failure

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /dashboards/run.json
    volumes: ["./grafana/provisioning:/etc/grafana/provisioning:ro", "./grafana/dashboards:/dashboards:ro"]
    ports: ["127.0.0.1:3000:3000"]

volumes:
  certs:
  worker-certs:
  work:
