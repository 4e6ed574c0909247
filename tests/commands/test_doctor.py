import pytest
import torch

import hippoage
from hippoage.models import cnn
from hippoage.workflows import doctor


@pytest.fixture
def only(monkeypatch):
    """Keep the named checks."""
    every = doctor._Examination.checks

    def keep(*names):
        monkeypatch.setattr(
            doctor._Examination, "checks", lambda self: {name: every(self)[name] for name in names}
        )

    return keep


@pytest.mark.slow
def test_a_sound_machine_passes(capsys):
    result = hippoage.doctor(accelerator="cpu")
    printed = capsys.readouterr().out
    assert not result.failed and "no check failed" in printed and torch.__version__ in printed
    assert set(result.checks.query("verdict != 'ok'").check) <= {"devices", "16-bit", "speed"}


@pytest.mark.slow
def test_sound_16_bit_arithmetic_passes(only, monkeypatch):
    only("16-bit")
    monkeypatch.setattr(doctor, "fast_dtype", lambda _: torch.bfloat16)
    assert hippoage.doctor(accelerator="cpu").checks.verdict.tolist() == ["ok"]


@pytest.mark.slow
def test_a_faulty_kernel_fails_its_checks_and_the_others_go_on(cli, only, monkeypatch):
    def faulty(*parts, sound=cnn.fused_block):
        noise = torch.Generator().manual_seed(next(calls))
        output = sound(*parts)
        spoilt = output * (1 + 0.01 * torch.randn(output.shape, generator=noise))
        return spoilt * torch.nan if torch.is_autocast_enabled("cpu") else spoilt

    calls = iter(range(10**6))
    only("fast path", "16-bit", "determinism", "speed", "two ranks")
    monkeypatch.setattr(cnn, "fused_block", faulty)
    monkeypatch.setattr(doctor, "fast_dtype", lambda _: torch.bfloat16)
    monkeypatch.setattr(doctor._Examination, "speed", lambda _: 1 / 0)
    result = cli("doctor", "accelerator=cpu", "ranks=false")
    assert result.code == 1 and "failed: fast path, 16-bit, determinism, speed." in result.text
    for said in ("trainer.precision=32-true", "ZeroDivisionError", "Not tried"):
        assert said in result.text
