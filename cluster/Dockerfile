# From the top of the repository:  docker build -f cluster/Dockerfile -t REGISTRY/daskpanel:TAG .
FROM python:3.11-slim

COPY pyproject.toml README.md /source/
COPY daskpanel /source/daskpanel
RUN pip install --no-cache-dir "/source[s3,garch,dashboard]" \
    && rm -r /source \
    && useradd --create-home --uid 1000 daskpanel

# The manifests mount an empty volume on /tmp, and leave the rest read-only.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib DASK_TEMPORARY_DIRECTORY=/tmp
USER 1000
WORKDIR /tmp
CMD ["daskpanel", "--help"]
