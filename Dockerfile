# docker build -t vigpipe .
FROM python:3.11-slim
COPY pyproject.toml requirements.lock README.md LICENSE /src/
COPY vigpipe /src/vigpipe
COPY flows /src/flows
# Add the extras heic and makernotes if their GPL libraries suit you.
RUN pip install --no-cache-dir --constraint /src/requirements.lock '/src[aws,raw]' && rm -r /src
# Compiled kernels spare each new container some seconds. They serve only the processor that they
# name. For ARM, or an x86 without AVX2, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/var/cache/vigpipe
RUN python -m vigpipe.pipeline.precompile && chown -R 65534:65534 $NUMBA_CACHE_DIR
USER 65534:65534
WORKDIR /tmp
ENTRYPOINT ["vigpipe"]
