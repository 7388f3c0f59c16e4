"""The manual's reference pages say what the code does."""

import re
from pathlib import Path

import pytest

from flockcast.clustering.base import GROUPINGS
from flockcast.config.loading import load_settings, parse_yaml, preset_names
from flockcast.config.settings import Settings
from flockcast.ensemble.combiners.base import COMBINERS
from flockcast.ensemble.definition import Member
from flockcast.features.extraction import FEATURES
from flockcast.models.registry import MODELS
from samples import read_table

PROJECT = Path(__file__).parents[1]
PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]


def sections(page):
    parts = re.split(r"(?m)^## (.+)\n", (PROJECT / "docs" / page).read_text("utf-8"))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def quoted(text):
    return set(re.findall(r"`([^`\n]+)`", text))


@pytest.mark.parametrize(
    ("kind", "headings"), [(Settings, ["Input", "Run", "Ensemble"]), (Member, ["Member"])]
)
def test_the_configuration_page_has_every_key_with_its_default(kind, headings):
    text = "".join(sections("configuration.md")[one] for one in headings)
    documented = {
        key: parse_yaml(default.strip("`"), key)
        for key, default in re.findall(r"(?m)^\| `(\w+)` \| (.+?) \|", text)
    }
    defaults = kind.model_construct().model_dump(mode="json") if kind is Settings else None
    assert documented == {
        key: "required" if field.is_required() else defaults[key] if defaults else field.default
        for key, field in kind.model_fields.items()
    }


@pytest.mark.parametrize(
    ("registry", "headings"),
    [
        (MODELS, ["Global models", "Local models"]),
        (GROUPINGS, ["Groupings"]),
        (COMBINERS, ["Combiners"]),
    ],
    ids=["models", "groupings", "combiners"],
)
def test_the_methods_page_names_every_method_and_option(registry, headings):
    options = {key for name in registry.paths for key in registry.lookup(name).model_fields}
    named = quoted("".join(sections("methods.md")[one] for one in headings))
    assert {*registry.paths, *options} - named == {registry.key}


def test_the_methods_page_names_the_presets_and_features_and_its_variants_are_valid():
    page = sections("methods.md")
    assert quoted(page["Presets"]) == set(preset_names())
    assert set(FEATURES) <= quoted(page["Features"])
    for heading, registry in {"Groupings": GROUPINGS, "Combiners": COMBINERS}.items():
        variants = re.findall(r"(?m)^\| [A-Z][^|]+ \| `(.+)` \|$", page[heading])
        parsed = [registry.parse(parse_yaml(text, text)) for text in variants]
        assert len(set(parsed)) == len(variants) >= 5


@pytest.mark.parametrize(
    "table",
    [
        "forecasts",
        "series",
        "member_forecasts",
        "weights",
        "models",
        "artifacts",
        "anomalies",
        "runs",
    ],
)
def test_the_tables_page_names_every_column(trained, table):
    undocumented = set(read_table(trained, table)) - quoted(sections("tables.md")[table])
    assert undocumented <= {"run_id", "unique_id", "ds"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_yaml_is_valid(page):
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", target.read_text("utf-8"))
            # GitHub leaves punctuation out of a heading's anchor.
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]
    for block in re.findall(r"(?s)```yaml\n(.*?)```", text):
        assert load_settings({"horizon": 1}, parse_yaml(block, page.name)).members


@pytest.mark.parametrize("name", ["nightly", "retail", "own_ensemble", "weekfull"])
def test_example_configurations_are_valid(name):
    file = PROJECT / f"conf/{name}.yaml"
    stored = load_settings({"horizon": 3}, file).stored()
    assert set(parse_yaml(file.read_text(), name)) <= set(stored)
