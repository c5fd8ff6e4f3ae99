# From the top of the repository:  docker build -f cluster/Dockerfile -t REGISTRY/daskpanel:TAG .
FROM python:3.11-slim

COPY pyproject.toml README.md /source/
COPY daskpanel /source/daskpanel
RUN pip install --no-cache-dir "/source[s3,garch,dashboard]" \
    && rm -r /source \
    && useradd --create-home --uid 1000 daskpanel

# The kernels are compiled for one kind of processor, which every node must at least be. The default is any with AVX2.
# For AVX-512 add `--build-arg CPU=x86-64-v4 --build-arg FEATURES=+avx512f`, and for ARM `CPU=generic` and `FEATURES=`.
ARG CPU=x86-64-v3
ARG FEATURES=+avx2
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=$FEATURES
# numba's cache may check the time of a source file, of which an image keeps only whole seconds.
RUN find /usr/local/lib -path '*/daskpanel/kernels/*.py' -exec touch --date=2000-01-01 {} + \
    && daskpanel compile

# The manifests mount an empty volume on /tmp, and leave the rest read-only.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib DASK_TEMPORARY_DIRECTORY=/tmp
USER 1000
WORKDIR /tmp
CMD ["daskpanel", "--help"]
