# With the frames and recipe.toml in the folder $DATA, which user 10001 must be able to write:
#   DATA=/srv/frames docker compose -f cluster/compose.yaml up --scale worker=4
x-geonorm: &geonorm
  image: geonorm-dask:0.1.0
  build: { context: .., dockerfile: cluster/Dockerfile }
  init: true
  volumes: ["${DATA:?name the data folder}:/data"]

services:
  scheduler:
    <<: *geonorm
    command: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
    # Only the dashboard, and only to this machine. Whoever reaches port 8786 can run any code.
    ports: ["127.0.0.1:8787:8787"]
  worker:
    <<: *geonorm
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 3GiB, --no-dashboard]
    depends_on: [scheduler]
    restart: unless-stopped
  campaign:
    <<: *geonorm
    command: [geonorm, campaign, run, /data/recipe.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [scheduler, worker]
    restart: on-failure:2
