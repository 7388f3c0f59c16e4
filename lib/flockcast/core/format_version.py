"""The version of all that users store: tables, models and saved forecasters."""

from flockcast.errors import InputError

FORMAT_VERSION = 4


def check_format(what: str, version: str, fix: str) -> None:
    if not version.isdigit() or int(version) > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, but this release reads up to version "
            f"{FORMAT_VERSION}. {fix}"
        )
