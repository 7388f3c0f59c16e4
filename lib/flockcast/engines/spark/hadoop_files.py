"""Files through the session's own Hadoop clients, which hold the platform's credentials."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, cast

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyarrow import fs
from pyspark.sql import SparkSession

from flockcast.errors import InputError, first_line
from flockcast.storage.location import Location, split_uri


def hadoop_location(spark: SparkSession, place: str) -> Location:
    """Resolve `place` as the session does. Its default file system need not be the local disk."""
    jvm, settings = cast(Any, spark)._jvm, cast(Any, spark)._jsc.hadoopConfiguration()
    hadoop = jvm.org.apache.hadoop.fs
    if place.startswith("s3://") and not settings.get("fs.s3.impl"):
        place = f"s3a{place[2:]}"
    try:
        with _plain_errors():
            path = hadoop.Path(place)
            files = path.getFileSystem(settings)
            uri = re.sub(r"^(\w+):/(?!/)", r"\1:///", files.makeQualified(path).toString())
    except OSError as error:
        raise InputError(
            f"This Spark cannot open {place}: {error}. Add the store's connector and credentials: "
            "see docs/deployment.md."
        ) from None
    root, inner = split_uri(uri)
    return Location(fs.PyFileSystem(_Handler(jvm, files, root)), inner, root)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except Py4JJavaError as error:
        text = first_line(OSError(error.java_exception.toString()))
        missing = "FileNotFoundException" in text.partition(":")[0]
        raise (FileNotFoundError if missing else OSError)(text.partition(": ")[2] or text) from None


@dataclass(frozen=True)
class _Client:
    """The calls of pyarrow's `FileSystemHandler` that a `Location` makes."""

    jvm: Any
    files: Any
    root: str

    def _path(self, path: str) -> Any:
        return self.jvm.org.apache.hadoop.fs.Path(self.root + (path or "/"))

    def _info(self, status: Any) -> fs.FileInfo:
        kind = fs.FileType.Directory if status.isDirectory() else fs.FileType.File
        moment = status.getModificationTime() * 10**6
        return fs.FileInfo(
            status.getPath().toUri().getPath(), kind, mtime_ns=moment, size=status.getLen()
        )

    def get_type_name(self) -> str:
        return "hadoop"

    def normalize_path(self, path: str) -> str:
        return path

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        found = []
        for path in paths:
            try:
                with _plain_errors():
                    found.append(self._info(self.files.getFileStatus(self._path(path))))
            except FileNotFoundError:
                found.append(fs.FileInfo(path, fs.FileType.NotFound))
        return found

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        found, path = [], self._path(selector.base_dir)
        with suppress(FileNotFoundError), _plain_errors():
            if not selector.recursive:
                return [self._info(status) for status in self.files.listStatus(path)]
            files = self.files.listFiles(path, True)
            while files.hasNext():
                found.append(self._info(files.next()))
        return found

    def create_dir(self, path: str, recursive: bool) -> None:
        with _plain_errors():
            self.files.mkdirs(self._path(path))

    def delete_dir(self, path: str) -> None:
        with _plain_errors():
            self.files.delete(self._path(path), True)

    def delete_file(self, path: str) -> None:
        with _plain_errors():
            self.files.delete(self._path(path), False)

    def move(self, source: str, target: str) -> None:
        self.delete_file(target)  # Hadoop renames onto nothing that exists.
        with _plain_errors():
            if not self.files.rename(self._path(source), self._path(target)):
                raise OSError(f"{self.root}{target} cannot be made")

    def open_input_file(self, path: str) -> pa.PythonFile:
        with _plain_errors():
            size = self.files.getFileStatus(self._path(path)).getLen()
            return pa.PythonFile(_Reader(self.jvm, self.files.open(self._path(path)), size), "r")

    open_input_stream = open_input_file

    def open_output_stream(self, path: str, metadata: Any) -> pa.PythonFile:
        with _plain_errors():
            return pa.PythonFile(
                io.BufferedWriter(_Writer(self.files.create(self._path(path))), 2**22), "w"
            )


class _Handler(_Client, fs.FileSystemHandler):
    def _unused(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError

    copy_file = delete_dir_contents = delete_root_dir_contents = open_append_stream = _unused


class _Reader(io.RawIOBase):
    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        self._jvm, self._stream, self._size, self._at = jvm, stream, size, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        size = self._size - self._at if size < 0 else min(size, self._size - self._at)
        if size <= 0:
            return b""
        with _plain_errors():
            self._stream.seek(self._at)
            self._at += size
            return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(self._stream, size))

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._stream.close()


class _Writer(io.RawIOBase):
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._stream.getPos()

    def write(self, data: Any) -> int:
        with _plain_errors():
            self._stream.write(bytearray(data))
        return len(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with _plain_errors():
                self._stream.close()
