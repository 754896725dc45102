"""Python source for v1model's `verify_checksum` and `update_checksum`."""

from supercharger_lab.softswitch.fields import Fields, Json, indent
from supercharger_lab.softswitch.status import unimplemented


def csum16(value: int) -> int:
    """RFC 1071's checksum of the 16-bit words of `value`.

    2 ** 16 leaves 1 when divided by 0xffff, so the remainder is the words' one's complement sum.
    """
    return 0xFFFF - (value % 0xFFFF or (0xFFFF if value else 0))


class Checksums:
    def __init__(self, program: Json, fields: Fields) -> None:
        self._fields = fields
        self._specs = program.get("checksums", ())
        self._calculations = {spec["name"]: spec for spec in program.get("calculations", ())}
        for name in self._calculations.keys() - {spec["calculation"] for spec in self._specs}:
            raise unimplemented(f"hashes ({name})")

    def verify(self) -> list[str]:
        """Comes after the parser."""
        lines = []
        for spec in self._specs:
            if spec.get("verify", True):
                wrong = f"{self._sum(spec)} != {self._fields[spec['target']].bits}"
                body = [f"if {wrong}:", f"    {self._fields.standard('checksum_error')} = 1"]
                lines += self._when(spec, body)
        return lines

    def update(self) -> list[str]:
        """Comes before the deparser."""
        lines = []
        for spec in self._specs:
            if spec.get("update", True):
                lines += self._when(spec, [self._fields.assign(spec["target"], self._sum(spec))])
        return lines

    def _when(self, spec: Json, body: list[str]) -> list[str]:
        test = self._fields.headers[spec["target"][0]].valid
        if self._fields.headers[spec["target"][0]].is_metadata:
            test = "1"
        if spec.get("if_cond"):
            test += f" and {self._fields.expression(spec['if_cond'])}"
        return [f"if {test}:", *indent(body)]

    def _sum(self, spec: Json) -> str:
        calculation = self._calculations[spec["calculation"]]
        if spec["type"] != "generic" or calculation["algo"] != "csum16":
            raise unimplemented(f"the checksum {calculation['algo']} ({spec['name']})")
        joined, total = "0", 0
        for part in calculation["input"]:
            if part["type"] == "field":
                field, header = self._fields[part["value"]], self._fields.headers[part["value"][0]]
                value, width = field.bits, field.width
                # BMv2 leaves an invalid header's fields out, which is the same for whole words.
                value = value if header.is_metadata else f"({value} if {header.valid} else 0)"
            elif part["type"] == "hexstr":
                value, width = self._fields.expression(part), int(part["bitwidth"])
            else:
                raise unimplemented(f"a checksum over the {part['type']} ({spec['name']})")
            joined, total = f"({joined} << {width} | {value})", total + width
        return f"csum16({joined} << {-total % 16})"
