import re
import tomllib
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from supercharger import config

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("labs/**/*.md")])
EXAMPLE = tomllib.loads((ROOT / "examples" / "edge.toml").read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("page", ["config.md", "redundancy.md"])
def test_the_configs_are_valid_on_top_of_the_example(page):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    assert blocks
    for block in blocks:
        loaded = config.Config.model_validate(EXAMPLE | tomllib.loads(block))
        assert list(config.checks.problems(loaded)) == []


def sections(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        yield kind
        for field in kind.model_fields.values():
            yield from sections(field.annotation)
    for argument in typing.get_args(kind):
        yield from sections(argument)


def test_every_config_key_is_in_the_docs():
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in PAGES)))
    fields = (item for kind in sections(config.Config) for item in kind.model_fields.items())
    assert {field.alias or name for name, field in fields} - words == set()
