"""Empties a lab switch's `backup_group` behind its controller's back, as a faulty agent might."""

import queue

import grpc
from finsy.proto import p4r, p4r_grpc

from supercharger import pipelines
from supercharger.core.dataplane.entries import Table
from supercharger.switch.codec import Codec
from supercharger_lab.addresses import GRPC

if __name__ == "__main__":
    with grpc.insecure_channel(GRPC, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = p4r_grpc.P4RuntimeStub(channel)
        requests, bid = queue.SimpleQueue(), p4r.StreamMessageRequest()
        bid.arbitration.election_id.low = 1
        requests.put(bid)
        stream = stub.StreamChannel(iter(requests.get, None))
        write = p4r.WriteRequest(election_id=next(stream).arbitration.election_id)
        wanted = Codec(pipelines.load().p4info).wildcards([Table.BACKUP_GROUP])
        for response in stub.Read(p4r.ReadRequest(entities=wanted)):
            for entity in response.entities:
                write.updates.add(type=p4r.Update.DELETE, entity=entity)
        assert write.updates
        stub.Write(write)
        requests.put(None)
