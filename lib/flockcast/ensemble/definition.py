"""An ensemble as YAML describes it: members, each a model with a grouping, and a combiner."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    SerializeAsAny,
    model_serializer,
    model_validator,
)

from flockcast.clustering.base import GROUPINGS, Grouping
from flockcast.core.spec import Spec
from flockcast.ensemble.bagging import Bagging
from flockcast.ensemble.combiners.base import COMBINERS, Combiner
from flockcast.errors import InputError
from flockcast.history.effects.design import Adjust
from flockcast.models.base import GlobalModel, Model, Range, SeriesModel
from flockcast.models.global_.effects import Effects
from flockcast.models.own import OwnModel, options_of
from flockcast.models.registry import MODELS

AnyModel = Annotated[SerializeAsAny[Model], BeforeValidator(MODELS.parse)]
AnyGrouping = Annotated[SerializeAsAny[Grouping], BeforeValidator(GROUPINGS.parse)]
AnyCombiner = Annotated[SerializeAsAny[Combiner], BeforeValidator(COMBINERS.parse)]


class Tuning(Spec):
    """Bayesian search on a subset of series, until the trials or the seconds are used up."""

    trials: PositiveInt = 32
    seconds: PositiveFloat | None = None
    ranges: dict[str, Range] = {}
    """By option, the bounds to search; by default the model's own. Integer bounds search integers."""

    @model_validator(mode="after")
    def _check_order(self) -> "Tuning":
        for name, (low, high) in self.ranges.items():
            if low > high:
                raise ValueError(f"the range of {name} runs backwards. Put the lower bound first")
        return self


class Member(Spec):
    """In YAML the model's options stand beside the member's own keys."""

    model: AnyModel
    grouping: AnyGrouping | None = None
    series: Literal["all", "regular", "intermittent", "one-season", "several-seasons"] = "all"
    """The series that the member is for. `one-season` includes those with none."""
    weight: PositiveFloat = 1
    """For the combiner `weighted`: a prior that multiplies the weight learned in validation."""
    tuning: Tuning | None = None
    bagging: Bagging | None = None

    @property
    def global_model(self) -> GlobalModel:
        """The model that is trained for a global member, wrapped by its grouping if it has one."""
        assert isinstance(self.model, GlobalModel)
        return self.grouping.wrap(self.model) if self.grouping else self.model

    @property
    def models_effects(self) -> bool:
        """Whether the member is the effects model, which also follows the local clock by itself."""
        return isinstance(self.model, Effects)

    @property
    def suits_threads(self) -> bool:
        """Whether the member can run in threads.

        Per-series models spend their time in Python or need a process' signals, and TensorFlow
        needs a process of its own.
        """
        return (
            not isinstance(self.model, SeriesModel | OwnModel)
            and "tensorflow" not in self.model.packages()
        )

    @property
    def clusters_as_input(self) -> bool:
        return bool(
            self.grouping and self.grouping.as_input and self.global_model.takes_cluster_input
        )

    @model_validator(mode="before")
    @classmethod
    def _nest_model(cls, value: Any) -> Any:
        value = value if isinstance(value, Mapping | Member) else {"model": value}
        if isinstance(value, Member) or isinstance(value.get("model"), Model):
            return value
        member_fields = {
            key: value[key] for key in cls.model_fields if key in value and key != "model"
        }
        options = {key: value[key] for key in value if key not in member_fields}
        if not isinstance(options.get("model"), str | None):
            own = options_of(options["model"])
            options |= own | {"params": own.get("params", {}) | options.get("params", {})}
        return member_fields | {"model": options}

    @model_serializer(mode="wrap")
    def _flatten_model(self, dump: Any) -> dict[str, Any]:
        fields = dump(self)
        return fields.pop("model") | fields

    @model_validator(mode="after")
    def _check_parts(self) -> "Member":
        if self.grouping and not isinstance(self.model, GlobalModel):
            raise ValueError(f"{self.model.model} is fitted per series. Remove its grouping")
        if self.tuning:
            if not self.search_ranges:
                raise ValueError(f"{self.model.model} has nothing to tune. Give tuning.ranges")
            for bound in (0, 1):
                self.with_options({name: pair[bound] for name, pair in self.search_ranges.items()})
        return self

    @property
    def search_ranges(self) -> dict[str, Range]:
        """The bounds to tune within, by option. A grouping's options have the prefix `grouping.`."""
        ranges = dict(self.model.ranges)
        if self.grouping and self.grouping.method == "specialists":
            ranges["grouping.specialists"] = (2, 7)
        return (self.tuning and self.tuning.ranges) or ranges

    def with_options(self, options: Mapping[str, Any]) -> "Member":
        """Return the member with options set, and with no tuning left to do."""
        fields: dict[str, Any] = self.model_dump() | {"tuning": None}
        for name, value in options.items():
            target = (
                fields["grouping"] if name.startswith("grouping.") and self.grouping else fields
            )
            target[name.removeprefix("grouping.")] = value
        return Member.model_validate(fields)


class Validation(Spec):
    windows: int | None = Field(None, ge=1, le=20)
    """The number of held-out windows: by default one, or two for a small panel."""
    series: PositiveInt = 5000


class Ensemble(Spec):
    members: dict[Annotated[str, Field(pattern=r"^[\w+-]{1,60}$")], Member] = Field(
        min_length=1, max_length=60
    )
    combiner: AnyCombiner
    validation: Validation = Validation()
    training_series: PositiveInt = 5000
    """The most series that one global model is trained on."""
    bagging: Bagging | None = None
    adjust: Adjust = Adjust()
    kinds: bool = False
    """Give each small kind of series its own effects, global models, weights and bands, where that pays."""

    def without_groupings(self) -> "Ensemble":
        members = {
            name: member.model_copy(update={"grouping": None})
            if member.grouping and member.global_model is member.model
            else member
            for name, member in self.members.items()
        }
        return self.model_copy(update={"members": members})

    def pinned(self) -> Self:
        members = {
            name: member.model_copy(update={"model": member.model.pinned()})
            for name, member in self.members.items()
        }
        return self.model_copy(update={"members": members})

    def with_objects(self, members: Mapping[str, Member]) -> Self:
        """Take from `members` the objects that a stored ensemble lacks."""
        complete = dict(self.members)
        for name, member in self.members.items():
            if isinstance(member.model, OwnModel) and member.model.is_absent:
                given = members[name].model if name in members else None
                if not isinstance(given, type(member.model)) or given.is_absent:
                    raise InputError(
                        f"Member {name!r} was given as an object, {member.model.given.label.split()[0]}, "
                        "which cannot be stored safely. "
                        f"Pass it again from Python: Forecaster(members={{{name!r}: ...}})."
                    )
                model = member.model.model_copy(
                    update={key: getattr(given, key) for key in ("given", given.named_by)}
                    | {"params": member.model.params | given.params}
                )
                complete[name] = member.model_copy(update={"model": model})
        return self.model_copy(update={"members": complete})

    @property
    def updates(self) -> bool:
        """Whether any training is cheaper when it starts from models of a shorter history."""
        return self.uses_effects or any(
            member.global_model.updates
            for member in self.members.values()
            if isinstance(member.model, GlobalModel)
        )

    @property
    def uses_effects(self) -> bool:
        return self.adjust.any or any(member.models_effects for member in self.members.values())

    @model_validator(mode="after")
    def _check_members(self) -> "Ensemble":
        for name, member in self.members.items():
            if name == "ensemble" or name == "seasonal_naive" != member.model.model:
                raise ValueError(f"backtests use the name {name!r} themselves. Rename that member")
            if member.weight != 1 and self.combiner.method != "weighted":
                raise ValueError(
                    f"the weight of {name!r} needs the combiner weighted. Remove it, or use that"
                )
            if member.bagging and self.bagging:
                raise ValueError(f"both {name!r} and the ensemble have bagging. Remove one")
        return self
