# From the top of the repository: docker build -f deploy/Dockerfile -t namesieve .
# `make dist` runs the last stage too, with its own /opt/namesieve and base.
ARG BASE=python:3.13-slim

FROM python:3.13 AS build
COPY LICENSE MANIFEST.in README.md constraints.txt pyproject.toml setup.py /source/
COPY src /source/src
RUN python -m venv /opt/namesieve && NAMESIEVE_MUST_COMPILE=1 \
    /opt/namesieve/bin/pip install --no-cache-dir -c /source/constraints.txt '/source[all]'

FROM $BASE
COPY --from=build /opt/namesieve /opt/namesieve
COPY deploy/start-container /opt/namesieve/bin/
# The default config is /config/namesieve/namesieve.toml, and the state is in /state/namesieve.
ENV PATH=/opt/namesieve/bin:$PATH XDG_CONFIG_HOME=/config XDG_STATE_HOME=/state
RUN install -d -o 5300 -g 5300 /config/namesieve /state/namesieve
USER 5300:5300
# A volume at /config/namesieve would hide a folder that is mounted at /config.
VOLUME /config /state/namesieve
EXPOSE 5300/udp 5300/tcp 8053/tcp
# Status 8 is a reply too: REFUSED, if allow_from leaves out loopback.
HEALTHCHECK CMD namesieve query localhost @127.0.0.1:5300 || [ $? -eq 8 ]
ENTRYPOINT ["start-container"]
