# From the checkout's root: docker build -f cluster/Dockerfile -t geonorm-dask:0.1.0 .
FROM python:3.11-slim

# rasterio's wheel links to the system's XML parser.
RUN apt-get update && apt-get install --yes --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /source/
COPY geonorm_dask /source/geonorm_dask
RUN pip install --no-cache-dir "/source[http,s3,satpy]" && rm -rf /source

COPY cluster/dask.yaml /etc/dask/geonorm.yaml
RUN useradd --create-home --uid 10001 geonorm && install --directory --owner geonorm /data
USER 10001
ENV NUMBA_CACHE_DIR=/home/geonorm/kernels GEONORM_CACHE=/home/geonorm/landmarks MPLCONFIGDIR=/tmp/matplotlib
# The kernels are compiled for this machine's processor. On another kind, each container compiles them once.
RUN geonorm warm-up
WORKDIR /data
CMD ["geonorm", "--help"]
