# What the fault harness changes in docker/compose.yaml. Fixed addresses keep a partition in place across restarts.

x-environment: &environment
  PGCHORUS_LOG: ${PGCHORUS_LOG:-info}
  PGCHORUS_SETTINGS: $PGCHORUS_SETTINGS

x-node: &node
  image: pgchorus-testbed
  environment: *environment
  command: [--max_wal_size=64MB, --min_wal_size=32MB, --deadlock_timeout=100ms, --log_min_messages=fatal]
  cap_add: [NET_ADMIN]
  # A restarted container must not show the process ids of its last run.
  tmpfs: ["/run/pgchorus:mode=1777"]
  restart: "no"
  # The harness asks for itself.
  healthcheck: {interval: 24h}

services:
  n1:
    <<: *node
    networks: {cluster: {ipv4_address: 172.29.64.11}}
  n2:
    <<: *node
    networks: {cluster: {ipv4_address: 172.29.64.12}}
  n3:
    <<: *node
    networks: {cluster: {ipv4_address: 172.29.64.13}}
  n4:
    <<: *node
    hostname: n4
    environment:
      <<: *environment
      PGPASSWORD: $PGCHORUS_PASSWORD
      PGCHORUS_SECRET: $PGCHORUS_SECRET
      PGCHORUS_MEMBERS: n1 n2 n3 n4
    networks: {cluster: {ipv4_address: 172.29.64.14}}
    volumes: ["n4-postgres:/var/lib/postgresql", "n4-state:/var/lib/pgchorus"]
  # Wipes and fills the volumes, and keeps those in memory mounted while their node is down.
  disks:
    image: pgchorus-testbed
    entrypoint: [sleep, infinity]
    user: root
    network_mode: none
    volumes:
      - n1-postgres:/disks/n1/postgres
      - n2-postgres:/disks/n2/postgres
      - n3-postgres:/disks/n3/postgres
      - n4-postgres:/disks/n4/postgres
      - n1-state:/disks/n1/state
      - n2-state:/disks/n2/state
      - n3-state:/disks/n3/state
      - n4-state:/disks/n4/state

networks:
  cluster:
    ipam: {config: [{subnet: 172.29.64.0/24}]}

volumes:
  n4-postgres:
  n4-state:
