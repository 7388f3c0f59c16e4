"""What a reader found out, beside the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Reading:
    remarks: tuple[str, ...] = ()
    """How the input was read, where that took a decision."""
    left_out: int = 0
    """Rows that hold no data, such as totals and units."""
    seasons: tuple[float, ...] = ()
    """Seasons that the file states, where its times do not imply them."""
    unread_columns: tuple[str, ...] = ()

    @classmethod
    def of_parts(cls, parts: Sequence["Reading"]) -> "Reading":
        return cls(
            tuple(dict.fromkeys(remark for part in parts for remark in part.remarks)),
            sum(part.left_out for part in parts),
            unread_columns=next((part.unread_columns for part in parts if part.unread_columns), ()),
        )

    def remarking(self, *remarks: str | None) -> "Reading":
        return replace(self, remarks=tuple(dict.fromkeys(filter(None, [*remarks, *self.remarks]))))
