"""Chooses the form of an exchange's tags."""

from supercharger.config.exchange import ExchangeConfig
from supercharger.core.tags.layout import GROUP, MASK, SUPERSET, TAG_BITS, Form, Layout, WideLayout
from supercharger.core.tags.link_codes import tag_fields

_LINKS_BITS = 64
_MOST_BACKUP_BITS = 10
_WIDE_GROUP_BITS = 16
_WIDE_ANNOUNCERS = {MASK: 40, SUPERSET: 8}


def form_of(config: ExchangeConfig) -> Form:
    """Raises ValueError if the fields do not fit the form that the config asks for."""
    settings, swift, group_bits = config.exchange, config.swift, config.tags.group_bits
    announcers = {MASK: settings.mask_bits, SUPERSET: settings.superset_bits}
    widths = {GROUP: group_bits, **announcers, **tag_fields(swift)}
    participants = config.participants
    fits = (
        sum(widths.values()) <= TAG_BITS
        and len(participants) < 1 << group_bits
        and all(len({p.to for p in each.outbound}) <= settings.mask_bits for each in participants)
    )
    fits &= settings.share_tags is not True
    if settings.tag_form == "mac" or (settings.tag_form == "auto" and fits):
        layout = Layout(widths)
        return Form(False, layout, layout, group_bits, swift)
    spare = min(_LINKS_BITS // swift.depth - swift.link_bits, _MOST_BACKUP_BITS)
    swift = swift.model_copy(update={"backup_bits": max(swift.backup_bits, spare)})
    links = WideLayout(tag_fields(swift))
    if links.bits > _LINKS_BITS:
        raise ValueError(
            f"Swift's fields take {links.bits} bits, {links.bits - _LINKS_BITS} more than the "
            f"{_LINKS_BITS} that a tag's entry has for them"
        )
    return Form(True, links, WideLayout(_WIDE_ANNOUNCERS), _WIDE_GROUP_BITS, swift)
