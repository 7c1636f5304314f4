# From the root of a clone:  docker build --file docker/Dockerfile --tag dti-connect .
# BASE is any Debian 12, whose Python is 3.11.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt

FROM runtime AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev python3-dev python3-venv
ENV PIP_NO_CACHE_DIR=1
COPY docker/requirements.txt /src/
RUN python3 -m venv /opt/dti-connect \
    && /opt/dti-connect/bin/pip install --no-deps --requirement /src/requirements.txt \
    && python3 -m venv /build \
    && /build/bin/pip install Cython==3.3.2 setuptools==84.2.1
COPY LICENSE MANIFEST.in README.md pyproject.toml setup.cfg setup.py /src/
COPY dti_connect /src/dti_connect
RUN /build/bin/pip wheel --no-deps --no-build-isolation --wheel-dir /wheel /src \
    && /opt/dti-connect/bin/pip install --no-deps /wheel/*.whl

FROM runtime
COPY --from=build /opt/dti-connect /opt/dti-connect
RUN useradd --uid 1000 --no-create-home researcher
# Apptainer mounts the user's home, whose own Python packages must not replace these.
ENV PATH=/opt/dti-connect/bin:${PATH} LANG=C.UTF-8 NO_ET=1 PYTHONNOUSERSITE=1 PYTHONDONTWRITEBYTECODE=1
USER 1000
ENTRYPOINT ["/opt/dti-connect/bin/dti-connect"]
