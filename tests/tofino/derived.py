"""A P4Info for the stand-in: BMv2's, changed as the TNA sources say. No compiler made it."""

import re

from finsy.proto import p4i

from supercharger import pipelines
from supercharger.pipelines import build, build_tofino
from tests.tofino.stratum import short

STAGES_OF = {
    "WITH_CACHE": ["cache_miss"],
    "WITH_EXCHANGE": ["participant_guard", "outbound_policy", "inbound_policy"],
}


def derived(profile="router"):
    main = build_tofino.main_of(profile)
    texts = {path.stem: path.read_text() for path in build.sources(main)}
    for switch, stages in STAGES_OF.items():
        if f"{switch} = false" in texts[main.stem]:
            texts = {name: text for name, text in texts.items() if name not in stages}
    source = "\n".join(texts.values())
    constants = {name: int(n) for name, n in re.findall(r"const bit<32> (\w+) = (\d+)", source)}
    sizes = dict(re.findall(r"table (\w+) \{.*?size = (.*?);", source, re.DOTALL))

    p4info = pipelines.load().p4info
    p4info.pkg_info.arch = "tna"
    notes = p4info.tables.add(preamble={"id": 1, "name": "MainEgress.notes"})
    part = re.search(r"struct note_part_t \{(.*?)\}", source, re.DOTALL)[1]
    for id_, (width, name) in enumerate(re.findall(r"bit<(\d+)> +(\w+);", part), 1):
        notes.match_fields.add(
            id=id_, name=name, bitwidth=int(width), match_type=p4i.MatchField.EXACT
        )
    notes.action_refs.add(id=next(a for a in p4info.actions if short(a) == "NoAction").preamble.id)
    for things in p4info.tables, p4info.counters:
        for thing in [t for t in things if not re.search(rf"(table |\(|\) ){short(t)}\b", source)]:
            things.remove(thing)
    for table in p4info.tables:
        table.size = eval(sizes[short(table)], constants)

    fields = [field for table in p4info.tables for field in table.match_fields]
    for field in (*fields, *(p for action in p4info.actions for p in action.params)):
        if field.name == "router":
            field.bitwidth = int(re.search(r"#define ROUTER_BITS (\d+)", source)[1])

    del p4info.direct_meters[:]
    for id_, (name, size) in enumerate(re.findall(r"  ENTRY_METER\((\w+), (\w+)\)", source), 2):
        p4info.meters.add(preamble={"id": id_, "name": name}, size=constants[size] + 1)
    width, name = re.search(r"#define METER_CELL bit<(\d+)> (\w+)", source).groups()
    for action in p4info.actions:
        if re.search(rf"action {short(action)}\(.*METER_CELL\)", source):
            action.params.add(id=len(action.params) + 1, name=name, bitwidth=int(width))
    return p4info
