import io
import itertools
import json
import zipfile

import numpy as np
import pytest

import mdpsolve
from mdpsolve import InputError, Optimum
from mdpsolve.models.network.network import dynamics
from tests.cases import changed, load


@pytest.fixture
def saved(tmp_path):
    mdpsolve.solve(load("detour")).save(tmp_path / "r.npz")
    return tmp_path / "r.npz"


def rewrite(path, header=None, **changes):
    arrays = dict(np.load(path))
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    np.savez(path, **arrays | changes | {"header": np.frombuffer(text.encode(), np.uint8)})


@pytest.mark.parametrize(
    ("factor", "options"),
    [(1, {}), (1, {"truncate": 3}), (4, {"truncate": 3}), (1, {"max_memory": 1})],
)
def test_a_loaded_result_is_the_saved_one(tmp_path, factor, options):
    network = changed(load("machine_shop"), load=factor)
    result = mdpsolve.solve(network, allow_partial=True, **options)
    result.save(tmp_path / "any name")
    loaded = Optimum.load(tmp_path / "any name")
    assert (loaded.to_dict(), loaded.history, loaded.network) == (
        result.to_dict(),
        result.history,
        network,
    )
    assert all(condition.holds for condition in mdpsolve.recheck(loaded))
    for node, jobs in itertools.product(network.nodes, itertools.product([0, 2, 10**6], repeat=3)):
        decision, here = loaded.policy.decide(node, jobs), network.node_index(node)
        assert decision == result.policy.decide(node, jobs)
        assert network.node_index(decision.action) in [
            here,
            *dynamics(network).graph.neighbours(here),
        ]


def test_damage_is_refused_or_harmless(saved):
    whole, lower = saved.read_bytes(), Optimum.load(saved).lower
    for position in range(0, len(whole), 37):
        saved.write_bytes(whole[:position])
        with pytest.raises(InputError, match=r"r\.npz"):
            Optimum.load(saved)
        saved.write_bytes(
            whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :]
        )
        try:
            assert Optimum.load(saved).lower == lower
        except InputError as error:
            assert "r.npz" in str(error)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 3}, {}, "upgrade mdpsolve"),
        ({"format": "other"}, {}, "not a network's result"),
        ({"figures": {}}, {}, "figures: average_cost is missing"),
        (None, {"lower_values": np.array([[{}]])}, "wrong type"),
        (None, {"lower_values": np.zeros((6, 2))}, "does not fit"),
        (None, {"policy_actions": np.zeros((1, 1), np.uint16)}, "does not fit"),
        (None, {"policy_axes": np.array([0, 0])}, "do not fit"),
    ],
)
def test_a_file_that_is_not_ours_is_refused(saved, header, arrays, message):
    rewrite(saved, header, **arrays)
    with pytest.raises(InputError, match=message):
        Optimum.load(saved)


def test_an_absurd_shape_allocates_nothing(tmp_path):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        member, {"descr": "|u1", "fortran_order": False, "shape": (10**14,)}
    )
    with zipfile.ZipFile(tmp_path / "r.npz", "w") as archive:
        archive.writestr("header.npy", member.getvalue())
    with pytest.raises(InputError, match="does not hold its shape"):
        Optimum.load(tmp_path / "r.npz")


def test_a_full_disk_keeps_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="no space left"):
        mdpsolve.solve(load("detour"), truncate=2).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("prices", [[1.0, 1.0, 1.0], [float("nan")]])
def test_outer_prices_that_cannot_be_are_refused(saved, prices):
    rewrite(saved, {"outer_prices": prices})
    with pytest.raises(InputError):
        Optimum.load(saved)
