"""A switch's entries as plain data, under the names that its P4Info gives."""

from finsy.proto import p4r

from tests.pipeline.client import group, session

_METER = "cir", "cburst", "pir", "pburst"


def read(client):
    found = []
    for table in client.p4info.tables:
        wanted = p4r.TableEntry(table_id=table.preamble.id)
        if not table.is_const_table:
            found += sorted((_named(client, table, e) for e in client.read(wanted)), key=str)
    for entity in *client.read(group(0)), *client.read(session(0)):
        kind = entity.WhichOneof("type")
        entry = getattr(entity, kind)
        number = entry.session_id if kind == "clone_session_entry" else entry.multicast_group_id
        replicas = [[r.egress_port or int.from_bytes(r.port), r.instance] for r in entry.replicas]
        found.append({kind: number, "replicas": sorted(replicas)})
    return found


def _named(client, table, entry):
    names = {field.id: field.name for field in table.match_fields}
    call = entry.action.action
    (action,) = (a for a in client.p4info.actions if a.preamble.id == call.action_id)
    parameters = {parameter.id: parameter.name for parameter in action.params}
    named = {
        "table": table.preamble.alias,
        "match": {names[field.field_id]: _value(field) for field in entry.match},
        "action": action.preamble.alias,
        "params": {parameters[p.param_id]: int.from_bytes(p.value) for p in call.params},
        "priority": entry.priority,
        "metadata": entry.metadata.decode("ascii"),
    }
    if b'"meter"' in entry.metadata:
        query = p4r.DirectMeterEntry(table_entry={"table_id": entry.table_id, "match": entry.match})
        query.table_entry.priority = entry.priority
        (meter,) = client.read(query)
        named["meter_config"] = {name: getattr(meter.config, name) for name in _METER}
    return {key: value for key, value in named.items() if value}


def _value(field):
    match field.WhichOneof("field_match_type"):
        case "lpm":
            return [int.from_bytes(field.lpm.value), field.lpm.prefix_len]
        case "ternary":
            return [int.from_bytes(field.ternary.value), int.from_bytes(field.ternary.mask)]
    return int.from_bytes(field.exact.value)


def write(client, entries):
    client.insert(*(_entity(client, dict(entry)) for entry in entries))


def _entity(client, entry):
    if "table" in entry:
        entry["metadata"] = entry.get("metadata", "").encode()
        return client.entry(**entry)
    replicas = list(map(tuple, entry["replicas"]))
    if "clone_session_entry" in entry:
        return session(entry["clone_session_entry"], replicas)
    return group(entry["multicast_group_entry"], replicas)
