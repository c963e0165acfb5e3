"""Error feedback: what was lost is sent later, and a missed round leaves the residual alone."""

import numpy as np
import pytest
import torch
from local import Local
from toys import Regression

from gradcode.codec import get
from gradcode.training.feedback import Feedback
from gradcode.training.work import Work

SIZE = 2000


def send(feedback, bits, rounds, counts=lambda number: True):
    """The sums of the gradients and of the decoded uploads, over the rounds that counted."""
    rng, counted, wanted, sent = np.random.default_rng(0), 0, 0, 0
    for number in range(1, rounds + 2):
        gradient = rng.normal(1, 1, SIZE).astype(np.float32)
        payload = feedback.encode(gradient, Work(number, (0,), (1.0,), 1, bits, 0, 0, counted), number)
        if number <= rounds and counts(number):
            counted, wanted, sent = number, wanted + gradient, sent + feedback.codec.decode(payload)
    return wanted, sent


@pytest.mark.parametrize("damped", [True, False])
def test_what_counted_plus_the_residual_is_the_sum_of_those_gradients(damped):
    feedback = Feedback(get("rotated"), SIZE, damped=damped)
    wanted, sent = send(feedback, 2, 60, counts=lambda number: number % 3 == 0)
    np.testing.assert_allclose(sent + feedback.residual, wanted, atol=1e-3)
    assert 0.1 < feedback.residual.std() < 0.7  # one round's error: twenty would add up to 2.3


def test_a_coarse_quantizer_makes_only_the_undamped_residual_explode():
    damped, undamped = (Feedback(get("qsgd"), SIZE, damped=kind) for kind in (True, False))
    send(damped, 3, 20)
    send(undamped, 3, 20)
    assert damped.residual.std() < 20 < 1000 < undamped.residual.std()


def test_the_master_says_which_upload_counted():
    settings = ("coding.error_feedback=true", "coding.scheme=erasurehead")
    local = Local(Regression(), *settings, workers=2)
    local.round(late=["w0"])
    local.round()  # w1 is on time, but one answer a group counts
    assert {name: work.counted for name, work in local.plan().assignments.items()} == {"w0": 2, "w1": 1}
    assert not local.workers["w0"].feedback.residual.any()
    assert local.workers["w1"].feedback.residual.any()


def test_it_brings_one_bit_training_closer_to_exact():
    def end(*settings):
        local = Local(
            Regression(hidden=300), "train.batch_size=full", "train.lr=0.0002", *settings, workers=1
        )
        local.run(40)
        return local.trainer.parameters

    exact = end("coding.codec=none", "coding.downlink_bits=32")
    plain, fed = (
        end("coding.bits=1", "coding.downlink_bits=32", f"coding.error_feedback={x}")
        for x in ("false", "true")
    )
    assert torch.dist(fed, exact) < torch.dist(plain, exact) / 2
