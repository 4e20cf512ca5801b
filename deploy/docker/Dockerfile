# From the top of the clone: docker build -f deploy/docker/Dockerfile -t dtwowin:local .
FROM python:3.11-slim

WORKDIR /src
COPY pyproject.toml README.md ./
COPY dtwowin ./dtwowin
RUN pip install --no-cache-dir ".[cloud,netcdf,plot]"

# Any user can write here, so the image also runs under another user's number.
ENV HOME=/tmp
WORKDIR /data
USER 1000:1000
CMD ["dtwowin", "--help"]
