"""Two real gloo processes with half a batch each, against one process with the whole."""

import pytest
import torch
from support import torchrun
from training.balancing import ranks_worker as worker


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun(worker.__file__, str(folder))
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize(
    "case", ["DDP", "DDP, accumulated", "FSDP2", "FSDP2, root only", "FSDP2, accumulated"]
)
def test_a_balancer_gives_the_run_of_one_process(ranks, case):
    assert ranks[0][case].equal(ranks[1][case])
    torch.testing.assert_close(ranks[0][case], worker.with_balancer(worker.new_net(), worker.WHOLE))


def test_the_ranks_share_the_multiplier_of_the_whole_batch(ranks):
    expected = worker.with_balancer(worker.new_net(), worker.WHOLE, at_most=worker.LEVEL)
    assert ranks[0]["DDP, level"].equal(ranks[1]["DDP, level"]) and expected[3] > 0
    torch.testing.assert_close(ranks[0]["DDP, level"], expected)


@pytest.mark.parametrize("case", ["descent, bare", "descent, DDP"])
def test_balanced_descent_gives_the_run_of_one_process(ranks, case):
    expected = worker.with_descent(worker.new_net(), worker.WHOLE, 0)
    torch.testing.assert_close(ranks[0][case], expected)


@pytest.mark.parametrize("case", ["DDP, lacking", "descent, rotated", "descent, lacking"])
def test_the_ranks_stay_identical(ranks, case):
    assert ranks[0][case].equal(ranks[1][case])


def test_nothing_is_sent_between_measurements(ranks):
    assert ranks[0]["messages"] == ranks[1]["messages"] == 0


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("nan", "Task 'b'"),
        ("descent, FSDP2", "Balancer"),
        ("FSDP2, lacking", "same tasks"),
        ("reentrant", "use_reentrant=False"),
        ("no sync", "set_requires_gradient_sync"),
    ],
)
def test_what_cannot_work_is_refused_on_both_ranks(ranks, case, message):
    assert all(message in results[case] for results in ranks)
