# No port is published: whoever reaches a Dask scheduler can run code on its workers.
name: dtwowin

x-container: &container
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  user: "${RUN_AS:-1000:1000}"
  init: true
  volumes:
    - "${DATA:?set DATA to the folder that holds the signals}:/data"

services:
  scheduler:
    <<: *container
    command: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *container
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB,
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 2G

  run:
    <<: *container
    profiles: [run]
    entrypoint: [dtwowin, run, --scheduler, "tcp://scheduler:8786"]
    command: [signals.zarr, --x, u, --y, p, --out, result.zarr, --checkpoint, pieces]
    depends_on: [worker]
