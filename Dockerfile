# docker build -t vigpipe .
FROM python:3.11-slim
COPY pyproject.toml requirements.lock README.md LICENSE /src/
COPY vigpipe /src/vigpipe
COPY flows /src/flows
# Add the extras heic and makernotes if their GPL libraries suit you.
RUN pip install --no-cache-dir --constraint /src/requirements.lock '/src[aws,raw]' && rm -r /src
USER 65534:65534
WORKDIR /tmp
ENTRYPOINT ["vigpipe"]
