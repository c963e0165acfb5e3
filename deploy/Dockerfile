# From the repository's root:  docker build -f deploy/Dockerfile -t gradcode:0.1.0 .
# BASE_IMAGE needs python3, 3.11 or later, with venv. TORCH is cpu or cuda.
# With cuda, CUDA is a version that PyTorch is built for. 13.x needs NVIDIA's driver 580 or later, and 12.x needs 525.
ARG BASE_IMAGE=python:3.12-slim
ARG TORCH=cpu

# hadolint ignore=DL3006
FROM ${BASE_IMAGE} AS build
ARG TORCH
ARG CUDA=13.0
ARG CPU_INDEX=https://download.pytorch.org/whl/cpu
ARG CUDA_INDEX
ENV PATH=/opt/gradcode/bin:$PATH
# torch comes first and alone, so that a change of the source does not fetch it again.
# hadolint ignore=DL3013,DL4006
RUN python3 -m venv /opt/gradcode \
    && case "$TORCH" in \
        cpu) pip install --no-cache-dir --index-url "$CPU_INDEX" torch torchvision ;; \
        cuda) pip install --no-cache-dir torch torchvision \
            --index-url "${CUDA_INDEX:-https://download.pytorch.org/whl/cu$(echo "$CUDA" | tr -d .)}" ;; \
        *) echo "TORCH must be cpu or cuda, not $TORCH" >&2; exit 1 ;; \
    esac
COPY . /source
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "/source[report,text,images,lightning,tensorboard]"
# A mirror, or the step above, may have brought another build, which would fail only on a node with an older driver.
# hadolint ignore=DL3059
RUN [ "$TORCH" = cpu ] || python3 -c "import sys, torch; \
sys.exit(torch.version.cuda != '$CUDA' and f'torch is built for CUDA {torch.version.cuda}, not $CUDA')"

# hadolint ignore=DL3006
FROM ${BASE_IMAGE}
ARG TORCH
# On a GPU, torch runs some operations through Triton, which compiles C against Python's headers at run time.
# hadolint ignore=DL3008,SC2086
RUN [ "$TORCH" = cpu ] || { \
        headers=$(python3 -c "import sysconfig; print(sysconfig.get_path('include'))"); \
        needed=; \
        command -v gcc || needed="gcc libc6-dev"; \
        [ -e "$headers/Python.h" ] || needed="$needed python3-dev"; \
        [ -z "$needed" ] || { \
            apt-get update && apt-get install -y --no-install-recommends $needed && rm -rf /var/lib/apt/lists/*; \
        } && gcc -I"$headers" -include Python.h -shared -o /dev/null -x c /dev/null; \
    }
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home gradcode \
    && install -d -o 10001 -g 10001 /work /certs /worker-certs
COPY --from=build /opt/gradcode /opt/gradcode
# Every cache goes to /tmp, so the root file system may be read-only. The codec compiles there, in a few
# seconds, for the CPU that the container really has. GKE mounts the node's GPU driver on /usr/local/nvidia.
ENV PATH=/opt/gradcode/bin:$PATH:/usr/local/nvidia/bin \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH} \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba
USER 10001:10001
WORKDIR /work
CMD ["gc-master", "demo"]
