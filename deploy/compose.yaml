# Gridflock, Mosquitto and Postgres. Run ./make-secrets.sh HOSTNAME once, then docker compose up -d.

name: gridflock

services:
  gridflock:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      GRIDFLOCK_CONFIG: /etc/gridflock/gridflock.toml
      GRIDFLOCK_BROKER: mqtt://mosquitto:1884
      GRIDFLOCK_BROKER_PASSWORD_FILE: /run/secrets/broker-password
      GRIDFLOCK_DATABASE: postgresql://gridflock@postgres/gridflock
      GRIDFLOCK_DATABASE_PASSWORD_FILE: /run/secrets/database-password
      GRIDFLOCK_HTTP_TOKEN_FILE: /run/secrets/http-token
    secrets: [broker-password, database-password, http-token]
    volumes:
      - ./gridflock.toml:/etc/gridflock/gridflock.toml:ro
      - gridflock:/var/lib/gridflock
    ports: ["127.0.0.1:8080:8080"]
    networks: [default, database]
    depends_on:
      mosquitto:
        condition: service_started
      postgres:
        condition: service_healthy
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 60s
    restart: unless-stopped

  # OCPP gateways, on ports 9000 and up: docker compose --profile ocpp up -d --scale ocpp=2
  ocpp:
    profiles: [ocpp]
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [ocpp]
    environment:
      GRIDFLOCK_CONFIG: /etc/gridflock/gridflock.toml
      GRIDFLOCK_BROKER: mqtt://mosquitto:1884
      GRIDFLOCK_BROKER_USERNAME: ocpp
      GRIDFLOCK_BROKER_PASSWORD_FILE: /run/secrets/ocpp-broker-password
      GRIDFLOCK_DATABASE: postgresql://gridflock@postgres/gridflock
      GRIDFLOCK_DATABASE_PASSWORD_FILE: /run/secrets/database-password
      GRIDFLOCK_OCPP: 0.0.0.0:9000
      GRIDFLOCK_OCPP_CERT_FILE: /etc/gridflock/server.crt
      GRIDFLOCK_OCPP_KEY_FILE: /etc/gridflock/server.key
    secrets: [ocpp-broker-password, database-password]
    volumes:
      - ./gridflock.toml:/etc/gridflock/gridflock.toml:ro
      - ./secrets/server.crt:/etc/gridflock/server.crt:ro
      - ./secrets/server.key:/etc/gridflock/server.key:ro
      - ./secrets/stations:/etc/gridflock/stations:ro
    ports: ["9000-9009:9000"]
    networks: [default, database]
    depends_on:
      mosquitto:
        condition: service_started
      postgres:
        condition: service_healthy
    healthcheck:
      test: ["CMD", "python", "-c", "import socket; socket.create_connection(('127.0.0.1', 9000))"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  mosquitto:
    image: eclipse-mosquitto:2.0
    volumes:
      - ./mosquitto/container.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/gridflock.conf:/etc/mosquitto/conf.d/gridflock.conf:ro
      - ./mosquitto/acl:/etc/mosquitto/gridflock/acl:ro
      - ./secrets/passwords:/etc/mosquitto/gridflock/passwords:ro
      - ./secrets/server.crt:/etc/mosquitto/gridflock/server.crt:ro
      - ./secrets/server.key:/etc/mosquitto/gridflock/server.key:ro
      - mosquitto:/mosquitto/data
    ports: ["8883:8883"]
    restart: unless-stopped

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: gridflock
      POSTGRES_PASSWORD_FILE: /run/secrets/database-password
    secrets: [database-password]
    volumes:
      - postgres:/var/lib/postgresql/data
    networks: [database]
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "gridflock"]
      interval: 5s
      retries: 24
    restart: unless-stopped

networks:
  database:
    internal: true

volumes:
  gridflock:
  mosquitto:
  postgres:

secrets:
  broker-password:
    file: ./secrets/broker-password
  ocpp-broker-password:
    file: ./secrets/ocpp-broker-password
  database-password:
    file: ./secrets/database-password
  http-token:
    file: ./secrets/http-token
