"""A worker that a test steers message by message, over real gRPC."""

import queue
import secrets

import grpc
from cluster import PATIENCE

from gradcode.proto import gradcode_pb2 as pb
from gradcode.proto.gradcode_pb2_grpc import MasterStub
from gradcode.transport.chunks import Assembler
from gradcode.transport.options import PROTOCOL
from gradcode.worker.engine import Engine
from gradcode.worker.settings import Settings


class Puppet:
    def __init__(self, address, name="puppet", protocol=PROTOCOL):
        self.channel = grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)])
        self._outbox, self._received = queue.Queue(), 0
        self.call = MasterStub(self.channel).Join(iter(self._outbox.get, None), timeout=PATIENCE)
        if name is not None:
            self.send(hello=pb.Hello(protocol=protocol, name=name, instance=secrets.token_hex(4)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._outbox.put(None)
        self.channel.close()

    def send(self, **body):
        self._outbox.put(pb.FromWorker(received=self._received, **body))

    def refusal(self):
        """The status with which the master ends the call."""
        try:
            for _ in self.call:
                pass
        except grpc.RpcError as error:
            return error.code(), error.details()
        return grpc.StatusCode.OK, ""

    def join(self, task="toys:Regression", engine=None):
        config = next(self.call).welcome.config
        self.engine = engine or Engine(Settings(None, "", task=task), config)
        self.send(ready=pb.Ready(description=self.engine.description))
        return self

    def assignment(self):
        """Apply updates until the next assignment comes."""
        for message in self.call:
            if message.HasField("assignment"):
                return message.assignment
            if message.HasField("update"):
                self._update(message.update)
        raise AssertionError("the master hung up")

    def _update(self, chunk):
        if chunk.HasField("header"):
            self._header, self._assembler = chunk.header, Assembler(chunk.header.sizes)
        self._received += len(chunk.data)
        if (parts := self._assembler.add(chunk.offset, chunk.data)) is None:
            self.send()
        else:
            in_step = self.engine.apply(self._header, parts)
            self.send(applied=pb.Applied(version=self._header.version, out_of_step=not in_step))

    def upload(self, assignment):
        """The right answer, in one chunk."""
        header, parts = self.engine.compute(assignment, lambda: False)
        return pb.Upload(header=header, data=b"".join(parts), round=assignment.round)
