"""The tables that nfdump prints for people, whose columns are set apart by spaces alone."""

import re

_TITLE = re.compile(
    r"Date (?:\w+ ){1,2}(?:seen|start)|Event time|(?:In|Out) \w+"
    r"|(?:(?:X-)?(?:Src|Dst) )?(?:IP Addr(?::Port)?|Network|Pt|AS|Mask)\b|\S+"
)
_HEADER = re.compile(r"Date \w+ |Event time|.*\b(IP Addr|Network)\b.* (Bytes?|Packets)\b")
_SHARE_OR_ARROW = re.compile(r"\( *[\d.]+\)|<?->")
_VALUE = re.compile(r"\d{4}-\d\d-\d\d \S+|[\d.]+ [KMGT]\b|\S+")
_NO_PORT = re.compile(r"([\d.]+):[\d.]+|(.*:.*?)\.\d+(\.\d+)?")


def titles(line: str) -> list[str] | None:
    """Those of the columns, if this is such a table's header."""
    if not _HEADER.match(line) or re.search("[,;|]", line):
        return None
    return _TITLE.findall(line.replace("(%)", " "))


def values(line: str) -> list[str]:
    return _VALUE.findall(_SHARE_OR_ARROW.sub(" ", line))


def without_port(end: str) -> str:
    """The port follows a colon in IPv4, and a dot in IPv6."""
    found = _NO_PORT.fullmatch(end)
    return found[1] or found[2] if found else end


def headless_flow(line: str) -> tuple[str, str] | None:
    """The destination and bytes of a flow as `-q` prints it, by default or with `-o long`."""
    after = values(line.partition(" -> ")[2])
    return (without_port(after[0]), after[-2]) if len(after) in (4, 5, 6) else None
