# Three replicas behind one port. docker/up builds the image, draws a password and a secret, and starts them.

x-environment: &environment
  PGPASSWORD: ${PGCHORUS_PASSWORD:?run docker/up, or set it}
  PGCHORUS_SECRET: ${PGCHORUS_SECRET:?run docker/up, or set it}
  PGCHORUS_MEMBERS: n1 n2 n3

x-node: &node
  image: pgchorus
  environment: *environment
  networks: [cluster]
  restart: unless-stopped
  shm_size: 256mb
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, pgchorus, status, --config, /etc/pgchorus/pgchorus.toml]
    interval: 3s
    timeout: 10s
    start_period: 2m

services:
  n1:
    <<: *node
    hostname: n1
    volumes: ["n1-postgres:/var/lib/postgresql", "n1-state:/var/lib/pgchorus"]
  n2:
    <<: *node
    hostname: n2
    volumes: ["n2-postgres:/var/lib/postgresql", "n2-state:/var/lib/pgchorus"]
  n3:
    <<: *node
    hostname: n3
    volumes: ["n3-postgres:/var/lib/postgresql", "n3-state:/var/lib/pgchorus"]
  balancer:
    image: pgchorus
    entrypoint: [haproxy, -W, -db, -f, /etc/pgchorus/haproxy.cfg]
    environment: {PGPASSWORD: $PGCHORUS_PASSWORD}
    networks: [cluster, default]
    ports: ["127.0.0.1:${PGCHORUS_PORT:-6400}:6401"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, psql, --command, "", target_session_attrs=read-write]
      interval: 3s
      timeout: 10s
      start_period: 2m

networks:
  cluster:
    internal: true

volumes:
  n1-postgres:
  n1-state:
  n2-postgres:
  n2-state:
  n3-postgres:
  n3-state:
