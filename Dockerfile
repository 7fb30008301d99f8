# Any Debian-like image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY estimators estimators
COPY controllers controllers
COPY service service
RUN python3 -m venv /opt/selftune && /opt/selftune/bin/pip install --no-cache-dir --no-compile '.[fast,sparkplug]'
COPY deploy/docker/trim deploy/docker/compile_kernels.py /build/
RUN sh /build/trim /opt/selftune
# numba uses a cached kernel only on the CPU model that it was compiled for, and every CPU can be "generic".
RUN NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/opt/selftune/kernels OPENBLAS_NUM_THREADS=1 \
        /opt/selftune/bin/python /build/compile_kernels.py \
    && chmod -R a+rX /opt/selftune

FROM ${BASE}
COPY --from=build /opt/selftune /opt/selftune
COPY deploy/docker/entrypoint deploy/docker/healthcheck /opt/selftune/bin/
RUN useradd --uid 10001 --no-log-init --home-dir /var/lib/selftune --shell /usr/sbin/nologin selftune \
    && install -d -o selftune -g selftune /var/lib/selftune \
    && chmod 755 /opt/selftune/bin/entrypoint /opt/selftune/bin/healthcheck
ENV PATH=/opt/selftune/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/dev/shm/selftune-kernels \
    SELFTUNE_STATE__DIRECTORY=/var/lib/selftune/state \
    SELFTUNE_HTTP__LISTEN=0.0.0.0:9464
USER 10001:10001
WORKDIR /var/lib/selftune
VOLUME /var/lib/selftune
EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s CMD ["healthcheck"]
ENTRYPOINT ["entrypoint", "selftune"]
CMD ["run", "/etc/selftune/selftune.toml"]
