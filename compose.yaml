# One winnow node and its PostgreSQL. See docs/containers.md.
name: winnow

services:
  winnow:
    build: .
    command:
      - --host
      - ${WINNOW_HOST:?give the public name or address of this server}
      - --metrics
      - ":9091"
    environment:
      # Not a flag, so that commands run with `exec` reach the same store.
      WINNOW_DATABASE: postgres://winnow@postgres/winnow?sslmode=disable
      # Not in the URL, where it would need escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    ports:
      - "8388:8388/tcp"
      - "8388:8388/udp"
      - "127.0.0.1:8443:8443"
      - "127.0.0.1:9091:9091"
    networks: [default, database]
    volumes: ["winnow:/var/lib/winnow"]
    depends_on:
      postgres: { condition: service_healthy }
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  postgres:
    image: postgres:17-bookworm
    environment:
      POSTGRES_USER: winnow
      POSTGRES_DB: winnow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    networks: [database]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, which the temporary server of the first start does not open.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, winnow]
      interval: 5s
      retries: 12
    restart: unless-stopped

networks:
  database: { internal: true }

volumes:
  winnow:
  postgres:
