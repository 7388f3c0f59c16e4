"""A file or folder that both the driver and Spark can reach, on a disk or in an object store.

Stores are reached with the usual environment variables, on which three clients must agree: pyarrow and
deltalake on the driver, and Hadoop's in the embedded Spark.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

import pyarrow as pa
from pyarrow import fs

from flockcast.errors import InputError, first_line

_TABLE_NAME = re.compile(r"(\w[\w-]*|`[^`]+`)(\.(\w[\w-]*|`[^`]+`)){0,2}")


def table_name(text: str) -> str | None:
    """Return `text` quoted for SQL if it has the shape of a catalog name."""
    if not _TABLE_NAME.fullmatch(text):
        return None
    return ".".join(f"`{part.strip('`')}`" for part in re.findall(r"`[^`]+`|[\w-]+", text))


def split_uri(uri: str) -> tuple[str, str]:
    """Return `scheme://bucket`, and the path after it."""
    found = re.fullmatch(r"(?s)([^/]+://[^/]*)(.*?)/*", uri)
    assert found
    return found[1], found[2]


@dataclass(frozen=True, eq=False)
class Location:
    files: fs.FileSystem
    path: str
    prefix: str = ""
    """The scheme and the bucket of the URI that the user gave; empty on the local disk."""
    bucket: str = ""
    """The start of `path` that `prefix` stands for."""

    @classmethod
    def of(cls, place: str | PathLike[str]) -> "Location":
        text = re.sub(r"^file:(//)?", "", fspath(place))
        text = re.sub(r"^dbfs:/+", "/dbfs/", re.sub(r"^dbfs:/+Volumes/", "/Volumes/", text))
        if "://" not in text:
            return cls(fs.LocalFileSystem(), Path(text).expanduser().absolute().as_posix())
        root, path = split_uri(text)
        try:
            files, bucket = file_system(root)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{text} cannot be reached from the driver: {first_line(error)}. Check the bucket's "
                "name and the credentials, or use a local path or a catalog name."
            ) from None
        return cls(files, bucket + path, root, bucket)

    def __truediv__(self, name: str) -> "Location":
        return Location(self.files, f"{self.path}/{name}", self.prefix, self.bucket)

    def __str__(self) -> str:
        return self.prefix + self.path[len(self.bucket) :]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return replace(self, path=self.path.rpartition("/")[0])

    def within(self, other: "Location") -> bool:
        """Tell whether this is `other` or lies below it, through whatever links."""
        own, outer = (
            re.sub(r"^s3[an]:", "s3:", str(one))
            if one.prefix
            else Path(one.path).resolve().as_posix()
            for one in (self, other)
        )
        return f"{own}/".startswith(f"{outer.rstrip('/')}/")

    @property
    def for_spark(self) -> str:
        if self.prefix or self.path.startswith("/Volumes/"):
            return str(self)
        return re.sub(r"^file:/dbfs/", "dbfs:/", f"file:{self.path}")

    @property
    def for_spark_reading(self) -> str:
        """Spark's file readers take a path as a pattern."""
        return re.sub(r"([\[\]{}*?\\])", r"\\\1", self.for_spark)

    @property
    def info(self) -> fs.FileInfo:
        return self.files.get_file_info(self.path or "/")

    def exists(self) -> bool:
        return self.info.type != fs.FileType.NotFound

    def is_folder(self) -> bool:
        return self.info.type == fs.FileType.Directory

    def children(self) -> list["Location"]:
        if not self.is_folder():
            return []
        found = self.files.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return [self / name for name in sorted(one.base_name for one in found)]

    def all_files(self) -> dict["Location", fs.FileInfo]:
        found = self.files.get_file_info(fs.FileSelector(self.path, True, recursive=True))
        return {
            replace(self, path=one.path): one
            for one in sorted(found, key=lambda one: one.path)
            if one.is_file
        }

    def data_files(self) -> dict["Location", fs.FileInfo]:
        """Return the files below this folder, without markers and hidden ones."""
        return {file: info for file, info in self.all_files().items() if not self.hides(file)}

    def hides(self, file: "Location") -> bool:
        return bool(re.search(r"/([.~]|_(?![^/]*=[^/]*/))", file.path[len(self.path) :]))

    def read(self, limit: int | None = None) -> bytes:
        """Return the content, or its start, uncompressed if the ending says so."""
        with self.files.open_input_stream(self.path) as stream:
            return stream.read(limit)

    def write(self, data: bytes) -> None:
        with self.writing() as stream:
            stream.write(data)

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        """Open a file that appears whole or not at all."""
        partial = replace(self, path=f"{self.path}.{uuid4().hex[:8]}.partial")
        if not self.prefix:  # Object stores have no folders, and Hadoop makes its own.
            self.files.create_dir(self.parent.path or "/")
        try:
            with self.files.open_output_stream(partial.path) as stream:
                yield stream
            self.files.move(partial.path, self.path)
        finally:
            partial.remove()

    def remove(self) -> None:
        if self.is_folder():
            self.files.delete_dir(self.path)
        elif self.exists():
            self.files.delete_file(self.path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Location) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))


@contextmanager
def destination(to: Location) -> Iterator[BinaryIO]:
    """Open the file that `--to` names."""
    try:
        with to.writing() as stream:
            yield stream
    except OSError as error:
        raise InputError(
            f"{to} cannot be written: {first_line(error)}. Choose another --to."
        ) from None


def schema_name(output: str | PathLike[str]) -> str | None:
    """Return an output of the form `catalog.schema` quoted for SQL, unless a folder has that name."""
    dotted = isinstance(output, str) and output.count(".") == 1 and not Path(output).is_dir()
    return table_name(str(output)) if dotted else None


def no_catalog(output: str | PathLike[str]) -> InputError:
    return InputError(
        f"--output {output} names a catalog schema, which needs a Spark that has Delta. For a "
        f"folder, write ./{output}. For a catalog, see docs/deployment.md."
    )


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
