"""What a reader found out, beside the rows."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Reading:
    remarks: tuple[str, ...] = ()
    """How the input was read, where that took a decision."""
    left_out: int = 0
    """Rows that hold no data, such as totals and units."""
    seasons: tuple[float, ...] = ()
    """Seasons that the file states, where its times do not imply them."""

    def remarking(self, *remarks: str | None) -> "Reading":
        return replace(self, remarks=tuple(dict.fromkeys(filter(None, [*remarks, *self.remarks]))))
