# nginx, two replicas and PostgreSQL. Set DYNPBDW_API_KEYS and POSTGRES_PASSWORD, then:
#   docker compose --file docker/compose.yaml up --build
name: dynpbdw

x-replica: &replica
  build: ..
  restart: unless-stopped
  # Longer than DYNPBDW_DRAIN_SECONDS and the few seconds of closing that follow it.
  stop_grace_period: 15s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    DYNPBDW_STORE: postgresql://dynpbdw@postgres/dynpbdw
    # Apart from the URL, where it would need escaping.
    PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    DYNPBDW_API_KEYS: ${DYNPBDW_API_KEYS:?choose one or more keys, comma-separated}
    DYNPBDW_ALLOWED_HOSTS: replica-1,replica-2,${DYNPBDW_ALLOWED_HOSTS:-}
  depends_on:
    postgres:
      condition: service_healthy

services:
  nginx:
    image: nginx:1.28-alpine
    restart: unless-stopped
    ports:
      - ${DYNPBDW_PUBLISH:-127.0.0.1:8000}:8080
    volumes:
      - ./nginx.conf:/etc/nginx/conf.d/default.conf:ro
    # nginx looks the replicas' addresses up when it starts, so it restarts with them.
    depends_on:
      replica-1:
        condition: service_healthy
        restart: true
      replica-2:
        condition: service_healthy
        restart: true

  replica-1: *replica
  replica-2: *replica

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: dynpbdw
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    volumes:
      - store:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, as the first start runs a temporary server on the socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=dynpbdw]
      interval: 2s
      retries: 30

volumes:
  store:
