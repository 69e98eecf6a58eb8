# Build from the root of the checkout: docker build -f deploy/Dockerfile -t gridflock .

FROM python:3.11-slim AS build
COPY pyproject.toml README.md /src/
COPY dispatch /src/dispatch
COPY daemon /src/daemon
RUN python -m venv /opt/gridflock
RUN /opt/gridflock/bin/pip install --no-cache-dir /src
RUN NUMBA_CACHE_DIR=/opt/gridflock/kernels /opt/gridflock/bin/gridflock compile
RUN chmod -R a+rX /opt/gridflock/kernels

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --home-dir /var/lib/gridflock --create-home gridflock
COPY --from=build /opt/gridflock /opt/gridflock
ENV PATH=/opt/gridflock/bin:$PATH
ENV NUMBA_CACHE_DIR=/var/lib/gridflock/kernels
ENV GRIDFLOCK_HTTP=0.0.0.0:8080
USER 10001:10001
WORKDIR /var/lib/gridflock
VOLUME /var/lib/gridflock
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=300s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['GRIDFLOCK_HTTP'].rpartition(':')[2])); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
# numba reads its cache only from a folder that it can write, so the kernels go to the volume.
ENTRYPOINT ["sh", "-c", "cp -RuT --no-preserve=mode /opt/gridflock/kernels \"$NUMBA_CACHE_DIR\"; exec gridflock \"$@\"", "gridflock"]
CMD ["run"]
