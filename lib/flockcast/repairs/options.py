"""Which judgements are made."""

from flockcast.core.spec import Spec


class Adjust(Spec):
    """The judgements that are made about a history."""

    effects: bool = False
    closures: bool = False
    outliers: bool = False
    level_shifts: bool = False
    stopped: bool = False

    @property
    def any(self) -> bool:
        return any(self.model_dump().values())
