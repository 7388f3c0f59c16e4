"""Another run may commit to the same table at the same moment."""

import random
import re
import time
from collections.abc import Callable

_ATTEMPTS = 12
_CONFLICT = re.compile(
    r"CommitFailed|Concurrent\w+Exception|(Metadata|Protocol)ChangedException|already.?exists"
    r"|DELTA_(CONCURRENT|METADATA_CHANGED|PROTOCOL_CHANGED)",
    re.IGNORECASE,
)


def retry_conflicts(commit: Callable[[], object]) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            commit()
            return
        except Exception as error:
            if attempt == _ATTEMPTS or not _CONFLICT.search(f"{type(error).__name__} {error}"):
                raise
            time.sleep(random.uniform(0, 0.3 * attempt))
