# PostgreSQL, a Prefect server and a worker. docs/operating.md says what to set.
name: fdrflow

x-fdrflow: &fdrflow
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      EXTRAS: ${FDRFLOW_EXTRAS:-dask}
  init: true

x-client: &client
  PREFECT_API_URL: http://server:4200/api
  PREFECT_API_AUTH_STRING: admin:${PREFECT_PASSWORD:?choose a password for Prefect}

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: fdrflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for PostgreSQL}
    configs:
      - source: databases
        target: /docker-entrypoint-initdb.d/databases.sql
    volumes:
      - postgres:/var/lib/postgresql/data
    ports:
      - 127.0.0.1:5432:5432
    healthcheck:
      # Over TCP, which the server does not offer until its first set-up is over.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, fdrflow]
      interval: 5s
      retries: 30

  server:
    <<: *fdrflow
    restart: unless-stopped
    command: prefect server start
    environment:
      PREFECT_SERVER_API_HOST: 0.0.0.0
      PREFECT_SERVER_API_AUTH_STRING: admin:${PREFECT_PASSWORD:?choose a password for Prefect}
      PREFECT_SERVER_ANALYTICS_ENABLED: "false"
      PREFECT_SERVER_UI_API_URL: /api
      # Prefect unpacks its web interface, and this user cannot write to the installation.
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /home/fdrflow/ui
      PREFECT_SERVER_DATABASE_DRIVER: postgresql+asyncpg
      PREFECT_SERVER_DATABASE_HOST: postgres
      PREFECT_SERVER_DATABASE_NAME: prefect
      PREFECT_SERVER_DATABASE_USER: fdrflow
      PREFECT_SERVER_DATABASE_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for PostgreSQL}
    ports:
      - 127.0.0.1:4200:4200
    depends_on:
      postgres:
        condition: service_healthy
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:4200/api/health")
      interval: 5s
      retries: 60

  register:
    <<: *fdrflow
    command:
      - sh
      - -c
      - prefect work-pool create fdrflow --type process --overwrite && prefect deploy --all
    environment:
      <<: *client
      FDRFLOW_CONFIG: /project/fdrflow.toml
    depends_on:
      server:
        condition: service_healthy

  worker:
    <<: *fdrflow
    restart: unless-stopped
    command: prefect worker start --pool fdrflow --limit 1
    environment:
      <<: *client
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for PostgreSQL}
    env_file:
      # Whatever else the configuration reads with ${NAME}.
      - path: worker.env
        required: false
    volumes:
      - ${FDRFLOW_PROJECT:?name the folder that holds fdrflow.toml}:/project:ro
    depends_on:
      register:
        condition: service_completed_successfully

configs:
  databases:
    content: CREATE DATABASE prefect;

volumes:
  postgres:
