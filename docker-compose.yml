# A shared coverlab on one machine. docs/guides/clusters.md has the recipe.
# Whoever can write to the queue, or join this network, can run code on the workers.

x-coverlab: &coverlab
  build:
    context: .
    dockerfile: workers/Dockerfile
    args:
      EXTRAS: ${COVERLAB_EXTRAS:-}
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# No argument of a health check may have a space in it, since Podman 4.3 would split it there.
x-often: &often
  interval: 15s
  timeout: 60s  # the service's check imports coverlab, which is slow while the workers fill the machine
  retries: 4
  start_period: 120s

services:
  postgres:
    image: postgres:15
    user: postgres
    restart: unless-stopped
    environment:
      POSTGRES_USER: coverlab
      POSTGRES_DB: coverlab
      POSTGRES_PASSWORD: ${COVERLAB_PASSWORD:?Put COVERLAB_PASSWORD in the file .env}
    ports: ["127.0.0.1:${COVERLAB_PORT:-5432}:5432"]
    volumes: ["catalogue:/var/lib/postgresql/data"]
    healthcheck:
      <<: *often
      test: [CMD, pg_isready, --dbname, "postgresql://coverlab@postgres:5432/coverlab"]

  scheduler:
    <<: *coverlab
    command: [dask, scheduler, --host, "tcp://scheduler:8786", --dashboard-address, "scheduler:8787"]
    ports: ["127.0.0.1:8787:8787"]
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "__import__('urllib.request').request.urlopen('http://scheduler:8787/health')"]

  worker:
    <<: *coverlab
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --interface=eth0
      - --nthreads=1
      - --no-nanny  # Docker restarts it
      - --memory-limit=${COVERLAB_MEMORY:-4GB}
      - --no-dashboard
      - --dashboard-address=127.0.0.1:8790
    deploy:
      replicas: ${COVERLAB_WORKERS:-2}
    volumes: &shared
      - store:/data
      - kernels:/cache
      - ${COVERLAB_STUDIES:-./studies}:/studies:ro
    depends_on:
      scheduler: { condition: service_healthy }
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "__import__('urllib.request').request.urlopen('http://127.0.0.1:8790/health')"]

  service:
    <<: *coverlab
    command: [coverlab, serve]
    environment:
      COVERLAB_CATALOGUE: postgresql://coverlab@postgres:5432/coverlab
      COVERLAB_STORE: /data/store.zarr
      COVERLAB_SCHEDULER: tcp://scheduler:8786
      PGPASSWORD: ${COVERLAB_PASSWORD:?Put COVERLAB_PASSWORD in the file .env}
    volumes: *shared
    depends_on:
      postgres: { condition: service_healthy }
      scheduler: { condition: service_healthy }
    healthcheck:
      <<: *often
      test: [CMD, coverlab, serve, --check]

  ui:
    <<: *coverlab
    # Without a token it says so and idles. If it ended, it would be restarted without end.
    command:
      - sh
      - -c
      - |
        [ -n "$$COVERLAB_TOKEN" ] && exec coverlab ui --host 0.0.0.0 --port 8765
        echo "The page needs a password. Put COVERLAB_TOKEN in the file .env, and run docker compose up again."
        exec sleep infinity
    environment:
      COVERLAB_CATALOGUE: postgresql://coverlab@postgres:5432/coverlab
      COVERLAB_STORE: /data/store.zarr
      COVERLAB_TOKEN: ${COVERLAB_TOKEN:-}
      PGPASSWORD: ${COVERLAB_PASSWORD:?Put COVERLAB_PASSWORD in the file .env}
    ports: ["127.0.0.1:8765:8765"]
    volumes: ["store:/data:ro", "kernels:/cache"]
    depends_on:
      service: { condition: service_healthy }
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "__import__('urllib.request').request.urlopen('http://127.0.0.1:8765/health')"]

volumes:
  catalogue:
  store:
  kernels:
