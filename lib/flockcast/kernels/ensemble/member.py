"""An ensemble as YAML describes it: members, each a model with a grouping, and a combiner."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    PositiveInt,
    SerializeAsAny,
    model_serializer,
    model_validator,
)

from flockcast.kernels.combiners.base import Combiner
from flockcast.kernels.combiners.registry import COMBINERS
from flockcast.kernels.groupings.base import Grouping
from flockcast.kernels.groupings.registry import GROUPINGS
from flockcast.kernels.models.base import GlobalModel, Model
from flockcast.kernels.models.registry import MODELS
from flockcast.kernels.spec import Spec

AnyModel = Annotated[SerializeAsAny[Model], BeforeValidator(MODELS.parse)]
AnyGrouping = Annotated[SerializeAsAny[Grouping], BeforeValidator(GROUPINGS.parse)]
AnyCombiner = Annotated[SerializeAsAny[Combiner], BeforeValidator(COMBINERS.parse)]


class Member(Spec):
    """In YAML the model's options stand beside the member's own keys."""

    model: AnyModel
    grouping: AnyGrouping | None = None
    series: Literal["all", "regular", "intermittent"] = "all"

    @model_validator(mode="before")
    @classmethod
    def _nest_model(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"model": value}
        if not isinstance(value, Mapping) or isinstance(value.get("model"), Model):
            return value
        own = {key: value[key] for key in cls.model_fields if key in value and key != "model"}
        return own | {"model": {key: value[key] for key in value if key not in own}}

    @model_serializer(mode="wrap")
    def _flatten_model(self, dump: Any) -> dict[str, Any]:
        fields = dump(self)
        return fields.pop("model") | fields

    @model_validator(mode="after")
    def _check_grouping(self) -> "Member":
        if self.grouping and not isinstance(self.model, GlobalModel):
            raise ValueError(f"{self.model.model} is fitted per series. Remove its grouping")
        return self


class Validation(Spec):
    windows: int = Field(1, ge=1, le=20)
    series: PositiveInt = 5000


class Ensemble(Spec):
    members: dict[Annotated[str, Field(pattern=r"^[\w+-]{1,60}$")], Member] = Field(
        min_length=1, max_length=60
    )
    combiner: AnyCombiner
    validation: Validation = Validation()
    training_series: PositiveInt = 5000
    """The most series that one global model is trained on."""
