"""The errors that become a P4Runtime status."""

from grpc import StatusCode


class Refusal(Exception):
    """A request, or one update of it, that the switch turns down."""

    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def invalid(message: str) -> Refusal:
    return Refusal(StatusCode.INVALID_ARGUMENT, message)


def unimplemented(construct: str) -> Refusal:
    return Refusal(StatusCode.UNIMPLEMENTED, f"the embedded switch does not implement {construct}")
