"""A local S3 server. Use it with ``from s3_server import s3  # noqa: F401``."""

import functools
import logging
import uuid

import pytest


@functools.cache
def _endpoint():
    """Start one server for the whole test process; its daemon thread ends with it."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    return f"http://127.0.0.1:{server.get_host_and_port()[1]}"


@pytest.fixture
def s3(monkeypatch):
    """Yield the URL of a fresh bucket and the storage options that reach it."""
    s3fs = pytest.importorskip("s3fs")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    options = {"key": "dummy-access-key", "secret": "dummy-secret-key", "endpoint_url": _endpoint()}
    bucket = f"bucket-{uuid.uuid4().hex}"
    s3fs.S3FileSystem(**options).mkdir(bucket)
    yield f"s3://{bucket}", options
