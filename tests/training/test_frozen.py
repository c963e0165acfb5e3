"""Frozen parameters as pieces, and the watch on them."""

import hashlib

import pytest
import torch
from local import Local
from toys import Based

from gradcode.common.errors import Unsupported
from gradcode.training import watch
from gradcode.training.frozen import PIECE_BYTES, FrozenContent, content_id
from gradcode.training.watch import FrozenWatch
from gradcode.worker.piece_cache import PieceCache


def odd_tensors(seed):
    torch.manual_seed(seed)
    return {
        "transposed": torch.randn(1100, 2000).bfloat16().t(),
        "long": torch.randint(2**62, (PIECE_BYTES // 8 + 1,)),
        "scalar": torch.randn((), dtype=torch.float64),
        "mask": torch.rand(50) > 0.5,
        "complex": torch.randn(3, dtype=torch.complex64),
        "empty": torch.empty(0, 3),
    }


def test_pieces_carry_every_type_and_layout_exactly():
    ours, theirs = FrozenContent(odd_tensors(0)), FrozenContent(odd_tensors(1))
    assert len(ours.pieces) == 7 and not set(ours.digests()) & set(theirs.digests())
    for piece, digest in zip(ours.pieces, ours.digests(), strict=True):
        assert hashlib.sha256(ours.read(piece)).digest() == digest
        theirs.write(piece, ours.read(piece))
    torch.testing.assert_close(theirs.tensors, odd_tensors(0), atol=0, rtol=0)
    assert theirs.digests() == ours.digests()


def test_the_content_id_is_as_the_format_says():
    tensor = odd_tensors(0)["long"]
    data = tensor.numpy().tobytes()
    digests = hashlib.sha256(data[: 4 * 2**20]).digest() + hashlib.sha256(data[4 * 2**20 :]).digest()
    assert content_id(tensor) == hashlib.sha256(digests).hexdigest()


def test_a_damaged_piece_in_the_cache_is_not_used(tmp_path):
    cache, digest = PieceCache(tmp_path), hashlib.sha256(b"weights").digest()
    cache.put(digest, b"weights")
    assert cache.get(digest) == b"weights"
    (tmp_path / "frozen" / digest.hex()).write_bytes(b"weightz")
    assert cache.get(digest) is None


def test_a_large_model_is_read_in_turns_and_every_change_is_found(monkeypatch):
    monkeypatch.setattr(watch, "FROZEN_BYTES_A_CHECK", 40)
    tensors = {f"t{i}": torch.nn.Parameter(torch.zeros(10), requires_grad=False) for i in range(6)}
    frozen = FrozenWatch(tensors)
    frozen.begin()
    tensors["t5"].data.add_(1)
    assert frozen.changed() == ["t5"]  # the first check reads all
    tensors["t3"].add_(1)
    tensors["t4"].data.add_(1)
    tensors["t5"].data.add_(1)
    assert frozen.changed() == ["t3", "t5"]
    assert [name for _ in tensors for name in frozen.changed()] == ["t4"]


def test_a_hook_that_begins_late_on_a_large_base_reaches_the_workers_at_once(monkeypatch):
    class Late(Based):
        def model(self):
            model = super().model()
            model[0].more = torch.nn.ParameterList(torch.zeros(9) for _ in range(9)).requires_grad_(False)
            return model

        def optimizer(self, model):
            def hook(optimizer, *_):
                optimizer.steps += 1
                model[0].more[8].data.add_(optimizer.steps > 2)

            optimizer = torch.optim.SGD(model.parameters(), 0.01)
            optimizer.steps = 0
            optimizer.register_step_post_hook(hook)
            return optimizer

    monkeypatch.setattr(watch, "FROZEN_BYTES_A_CHECK", 1)
    local = Local(Late(megabytes=1), workers=1)
    local.run(4)
    local.workers["w0"].replica.load()
    assert local.workers["w0"].setup.model[0].more[8].tolist() == [2] * 9


def test_a_loss_that_begins_late_to_write_to_a_large_base_is_refused(monkeypatch):
    monkeypatch.setattr(watch, "FROZEN_BYTES_A_CHECK", 1)
    task = Based(megabytes=1)
    local = Local(task, workers=1)
    local.run(2)
    task.loss = lambda model, batch: (model.base.data.add_(1), Based.loss(task, model, batch))[1]
    with pytest.raises(Unsupported, match='frozen parameter "base"'):
        local.run(2)
