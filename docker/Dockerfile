# Build from the project's root: docker build -f docker/Dockerfile -t alcmv-stream .

# pylsl's wheel for arm64 Linux has no liblsl, so the image is for x86-64 wherever it is built.
ARG PLATFORM=linux/amd64

# hadolint ignore=DL3029
FROM --platform=$PLATFORM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE LICENSE-FreeSurfer.txt CREDITS.md ./
COPY configs configs
COPY alcmv_stream alcmv_stream
RUN python -m venv /opt/alcmv && /opt/alcmv/bin/pip install --no-cache-dir --prefer-binary ".[view]" \
    && /opt/alcmv/bin/python -c "import pylsl"

# hadolint ignore=DL3029
FROM --platform=$PLATFORM python:3.12-slim-bookworm
COPY --from=build /opt/alcmv /opt/alcmv
RUN useradd --create-home --uid 1000 eeg
USER 1000
WORKDIR /home/eeg
ENV PATH=/opt/alcmv/bin:$PATH \
    ALCMV_STREAM_CACHE=/home/eeg/cache \
    NUMBA_CACHE_DIR=/home/eeg/cache/numba

# Compiles the kernels and builds a 24-channel head. On another kind of processor, the first start compiles again.
RUN ["alcmv-stream", "demo", "--duration", "1"]

HEALTHCHECK --interval=10s --timeout=6s --start-period=60s CMD ["alcmv-stream", "listen", "--health"]
ENTRYPOINT ["alcmv-stream"]
CMD ["run"]
