import re
import tomllib
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from supercharger import config
from supercharger.checks import preflight
from supercharger.config.beside import BesideConfig
from supercharger.config.exchange import ExchangeConfig
from tests.certificates import issue

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("labs/**/*.md")])
BLOCKS = [
    (page, block)
    for page in PAGES
    for block in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)
]


def example(name):
    return tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text())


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


def on_top_of_an_example(page, block):
    """A block stands for whole sections, or for keys of the first section that can have them."""
    part = tomllib.loads(block)
    base = example("exchange" if page.name == "exchange.md" else "edge")
    kinds = {"peer": config.Peer, "router": config.Router, "switch": config.Switch}
    for section, kind in kinds.items():
        if part.keys() <= kind.model_fields.keys():
            return base | {section: [base[section][0] | part, *base[section][1:]]}
    return base | part


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the configs name."""
    folder = tmp_path_factory.mktemp("config")
    issue(folder)
    for suffix in ".pem", ".key":
        (folder / f"client{suffix}").rename(folder / f"controller{suffix}")
    return folder


@pytest.mark.parametrize(("page", "block"), BLOCKS, ids=[page.name for page, _ in BLOCKS])
def test_every_config_is_valid_on_top_of_an_example(page, block, folder):
    if "[[link]]" in block and "[controller]" in block:
        assert config.parse(block).links
        return
    document = on_top_of_an_example(page, block)
    if "miss_switch" in block:
        document["router"][0].setdefault("fib_size", 1000)
    kind = ExchangeConfig if "participant" in document else config.Config
    loaded = kind.model_validate(document, context={"folder": folder})
    assert list(config.checks.problems(loaded)) == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/**/*.toml")), ids=lambda p: p.name)
def test_every_example_passes_check_without_a_warning(path):
    assert preflight.load(path)[1] == []


def sections(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        yield kind
        for field in kind.model_fields.values():
            yield from sections(field.annotation)
    for argument in typing.get_args(kind):
        yield from sections(argument)


def test_every_config_key_is_in_the_docs():
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in PAGES)))
    kinds = *sections(config.Config), *sections(ExchangeConfig), *sections(BesideConfig)
    fields = (item for kind in kinds for item in kind.model_fields.items())
    assert {field.alias or name for name, field in fields} - words == set()
