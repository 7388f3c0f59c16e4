"""Reach S3, Google's and Azure's storage with the usual environment variables.

Three clients must agree: pyarrow and deltalake on the driver, and Hadoop's in the embedded Spark.
"""

import os

from pyarrow import fs

_S3 = ("s3", "s3a", "s3n")
_AZURE = ("abfs", "abfss")


def _setting(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def _s3_endpoint() -> str | None:
    return _setting("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")


def _s3_region() -> str | None:
    return _setting("AWS_REGION", "AWS_DEFAULT_REGION")


def file_system(root: str) -> tuple[fs.FileSystem, str]:
    """Return the files of `scheme://bucket`, and the path at which the bucket is among them."""
    scheme, _, host = root.partition("://")
    if scheme in _S3:
        endpoint = _s3_endpoint()
        region = _s3_region() or ("us-east-1" if endpoint else fs.resolve_s3_region(host))
        return fs.S3FileSystem(endpoint_override=endpoint, region=region), host
    if scheme in _AZURE and "@" in host:
        container, _, account = host.partition("@")
        key = _setting("AZURE_STORAGE_ACCOUNT_KEY")
        return fs.AzureFileSystem(account.partition(".")[0], account_key=key), container
    files, path = fs.FileSystem.from_uri(f"{root}/")
    return files, path.rstrip("/")


def storage_options(uri: str) -> dict[str, str] | None:
    """Return what `deltalake` does not take from the environment by itself."""
    if uri.partition("://")[0] not in _S3 or not (endpoint := _s3_endpoint()):
        return None
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_REGION": _s3_region() or "us-east-1",
        "AWS_ALLOW_HTTP": str(endpoint.startswith("http:")).lower(),
    }


def connector(uri: str, hadoop: str) -> tuple[str, dict[str, str]] | None:
    """Return the Maven package that this version of Hadoop needs for `uri`, and its settings."""
    scheme = uri.partition("://")[0]
    if scheme in _S3:
        chain = "software.amazon.awssdk.auth.credentials.DefaultCredentialsProvider"
        if hadoop.startswith("3.3."):
            chain = "com.amazonaws.auth.DefaultAWSCredentialsProviderChain"
        settings = {
            **{f"fs.{one}.impl": "org.apache.hadoop.fs.s3a.S3AFileSystem" for one in _S3},
            "fs.s3a.aws.credentials.provider": chain,
            "fs.s3a.endpoint": _s3_endpoint(),
            "fs.s3a.endpoint.region": _s3_region() or (_s3_endpoint() and "us-east-1"),
            "fs.s3a.path.style.access": _s3_endpoint() and "true",
        }
        return f"org.apache.hadoop:hadoop-aws:{hadoop}", {k: v for k, v in settings.items() if v}
    if scheme in _AZURE:
        key = _setting("AZURE_STORAGE_ACCOUNT_KEY")
        return f"org.apache.hadoop:hadoop-azure:{hadoop}", {
            "fs.azure.account.key": key
        } if key else {}
    if scheme == "gs":
        return "com.google.cloud.bigdataoss:gcs-connector:3.1.19", {
            "fs.gs.impl": "com.google.cloud.hadoop.fs.gcs.GoogleHadoopFileSystem",
            "fs.gs.auth.type": "APPLICATION_DEFAULT",
        }
    return None
