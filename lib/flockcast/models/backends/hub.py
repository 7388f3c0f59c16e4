"""A pretrained model's files: from the Hugging Face hub by name, or from a folder."""

import re
from contextlib import suppress
from functools import partial
from hashlib import file_digest, sha256
from pathlib import Path

from flockcast.errors import InputError, first_line

_FILES = ("*.json", "*.safetensors")


def is_folder(name: str) -> bool:
    """A name on the hub has the form `owner/model`."""
    return Path(name).is_dir() or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", name)


def pin(name: str, revision: str | None) -> tuple[str, str]:
    """Fetch the model, and return its full name and its exact revision. A folder's is a checksum."""
    if not is_folder(name):
        return name, folder_of(name, revision).name
    folder, digest = folder_of(name, None).absolute(), sha256()
    for file in sorted(one for pattern in _FILES for one in folder.glob(pattern)):
        with file.open("rb") as content:
            digest.update(file_digest(content, "sha256").digest())
    found = f"sha256:{digest.hexdigest()}"
    if revision not in (None, found):
        raise InputError(
            f"The model in {name} is not the revision {revision}. Put those files back, "
            "or train again with `flockcast forecast`."
        )
    return str(folder), found


def folder_of(name: str, revision: str | None) -> Path:
    """The hub's client locks its cache, so each machine downloads a revision once."""
    if is_folder(name):
        if not _is_complete(folder := Path(name).expanduser()):
            raise InputError(
                f"The folder {name} holds no model: it needs config.json and a .safetensors file. Download one into "
                "a folder that all machines share, or give a name such as amazon/chronos-2."
            )
        return folder
    from huggingface_hub import snapshot_download

    fetch = partial(snapshot_download, name, revision=revision, allow_patterns=list(_FILES))
    if re.fullmatch(
        "[0-9a-f]{40}", revision or ""
    ):  # A commit never changes, so the hub need not be asked.
        with suppress(OSError):
            if _is_complete(folder := Path(fetch(local_files_only=True))):
                return folder
    try:
        folder = Path(fetch())
    except Exception as error:
        raise InputError(
            f"The model {name} could not be fetched from the Hugging Face hub: {first_line(error)}. Check the name, "
            "or download it into a shared folder and give that as the member's `name`."
        ) from None
    return folder_of(str(folder), None)


def _is_complete(folder: Path) -> bool:
    return (folder / "config.json").is_file() and any(folder.glob("*.safetensors"))
