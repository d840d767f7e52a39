# Build from the root of the checkout: docker build -f deploy/Dockerfile -t fdrflow .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE constraints.txt ./
COPY fdrcore fdrcore
COPY storage storage
COPY flows flows
RUN python -m venv /opt/fdrflow
# As in: --build-arg EXTRAS=dask,snowflake
ARG EXTRAS=dask
RUN /opt/fdrflow/bin/pip install --no-cache-dir -c constraints.txt ".[${EXTRAS}]"

FROM python:3.11-slim
COPY --from=build /opt/fdrflow /opt/fdrflow
RUN useradd --create-home --uid 10001 fdrflow
USER 10001
WORKDIR /home/fdrflow
COPY --chown=10001 deploy/prefect.yaml ./
ENV PATH=/opt/fdrflow/bin:$PATH PYTHONUNBUFFERED=1 DO_NOT_TRACK=1
CMD ["fdrflow", "serve", "--config", "/project/fdrflow.toml"]
