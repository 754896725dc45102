"""The link-state subscription, against a gNMI server on loopback."""

import asyncio

import grpc
import pytest
from finsy.proto import gnmi, gnmi_grpc

from supercharger import config
from supercharger.errors import InputError
from supercharger.switch import gnmi as watching
from tests.sim.network import config_text


def with_link_state(table):
    return config.parse(config_text().replace("[[router]]", f"link_state = {table}\n[[router]]"))


def said(name, split=0, **value):
    """With `split`, that many of the path's elements go into the prefix."""
    path = watching.oper_status(name).elem
    update = gnmi.Update(path=gnmi.Path(elem=path[split:]), val=gnmi.TypedValue(**value))
    prefix = gnmi.Path(elem=path[:split])
    return gnmi.SubscribeResponse(update=gnmi.Notification(prefix=prefix, update=[update]))


class Scripted(gnmi_grpc.gNMIServicer):
    """Each subscription gets the next script, and is then ended."""

    def __init__(self, *scripts):
        self.scripts = list(scripts)
        self.requests = []

    async def Subscribe(self, requests, context):
        self.requests.append(await anext(aiter(requests)))
        script = self.scripts.pop(0) if self.scripts else ()
        if isinstance(script, str):
            await context.abort(grpc.StatusCode.NOT_FOUND, script)
        for response in script:
            yield response


def listen(switch, count):
    async def main():
        server = grpc.aio.server()
        gnmi_grpc.add_gNMIServicer_to_server(switch, server)
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        given = with_link_state(f'{{ gnmi = "127.0.0.1:{port}", interfaces = {{ "1/0" = 132 }} }}')
        events = asyncio.Queue()
        watch = watching.LinkStateWatch(given.switches[0], 0, events.put_nowait)
        task = asyncio.create_task(watch.run())
        try:
            async with asyncio.timeout(60):
                return [(await events.get())[1:] for _ in range(count)]
        finally:
            task.cancel()
            await asyncio.wait([task])
            await server.stop(None)

    return asyncio.run(main())


def test_each_way_of_saying_it_is_understood():
    switch = Scripted(
        [
            said("1/0", string_val="UP"),
            said("2/0", string_val="DOWN"),
            gnmi.SubscribeResponse(sync_response=True),
            said("1/0", string_val="LOWER_LAYER_DOWN"),
            said("1/0", split=2, json_ietf_val=b'"UP"'),
            said("1/0", string_val="UNKNOWN"),
            said("1/0", json_val=b'"DOWN"'),
        ]
    )
    assert listen(switch, 6) == [(132, up) for up in (True, False, True, None, False, None)]
    (wanted,) = switch.requests[0].subscribe.subscription
    assert (wanted.mode, wanted.path.elem[1].key["name"]) == (gnmi.ON_CHANGE, "1/0")


def test_a_refusal_is_logged_once_and_the_switch_is_asked_again(caplog, monkeypatch):
    monkeypatch.setattr(watching, "RECONNECT_AFTER_S", 0)
    switch = Scripted("no such path", "no such path", [said("1/0", string_val="UP")])
    assert listen(switch, 3) == [(132, None), (132, None), (132, True)]
    assert caplog.text.count("left to BFD: no such path") == 1


def test_two_interfaces_cannot_be_one_port():
    with pytest.raises(InputError, match=r"link_state\.interfaces\.2/0: port 3 is already"):
        with_link_state('{ interfaces = { "1/0" = 3, "2/0" = 3 } }')
