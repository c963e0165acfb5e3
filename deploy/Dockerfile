# From the repository's root:  docker build -f deploy/Dockerfile -t gradcode:0.1.0 .
# BASE_IMAGE needs python3, 3.11 or later, with venv. TORCH is cpu or cuda.
ARG BASE_IMAGE=python:3.12-slim

# hadolint ignore=DL3006
FROM ${BASE_IMAGE} AS build
ARG TORCH=cpu
ARG CPU_INDEX=https://download.pytorch.org/whl/cpu
ENV PATH=/opt/gradcode/bin:$PATH
# torch comes first and alone, so that a change of the source does not fetch it again.
# hadolint ignore=DL3013
RUN python3 -m venv /opt/gradcode \
    && case "$TORCH" in \
        cpu) pip install --no-cache-dir --index-url "$CPU_INDEX" torch torchvision ;; \
        cuda) pip install --no-cache-dir torch torchvision ;; \
        *) echo "TORCH must be cpu or cuda, not $TORCH" >&2; exit 1 ;; \
    esac
COPY . /source
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "/source[report,text,images,lightning,tensorboard]"

# hadolint ignore=DL3006
FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home gradcode \
    && install -d -o 10001 -g 10001 /work /certs /worker-certs
COPY --from=build /opt/gradcode /opt/gradcode
# Every cache goes to /tmp, so the root file system may be read-only. The codec compiles there, in a few
# seconds, for the CPU that the container really has.
ENV PATH=/opt/gradcode/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba
USER 10001:10001
WORKDIR /work
CMD ["gc-master", "demo"]
