FROM python:3.12-slim AS build
COPY pyproject.toml README.md /source/
COPY service /source/service
RUN python -m venv /opt/forceagg \
 && /opt/forceagg/bin/pip install --no-cache-dir /source \
 && /opt/forceagg/bin/pip uninstall --yes pip

FROM python:3.12-slim
COPY --from=build /opt/forceagg /opt/forceagg
ENV PATH=/opt/forceagg/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    FORCEAGG_HTTP_HOST=0.0.0.0
USER 10001:10001
# Compiles the engine into the image. On another kind of processor it compiles again at start.
RUN forceagg demo --seconds 0 --http-host 127.0.0.1 --http-port 0
EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s \
  CMD ["python", "-c", "import http.client, os, sys; c = http.client.HTTPConnection('127.0.0.1', int(os.environ.get('FORCEAGG_HTTP_PORT', 9464))); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["forceagg"]
CMD ["run"]
